//! Finds symbols as the dynamic loader would have, had we not been there.

use std::ffi::{CStr, CString, c_int, c_void};
use std::ops::Range;
use std::ptr::NonNull;

/// The address of a function or variable.
pub type Symbol = NonNull<c_void>;

/// A list of libraries that the loader searches in order.
#[derive(Clone, Copy)]
pub struct Scope(*mut c_void);

/// The program, or one of its libraries.
pub struct Object {
    name: CString,
    /// The addresses that it occupies.
    pub extent: Range<usize>,
}

impl Scope {
    /// All that is loaded globally, us included.
    pub const GLOBAL: Self = Self(libc::RTLD_DEFAULT);

    /// What is loaded globally behind us: other profiling tools, and usually the MPI.
    pub const BEHIND_US: Self = Self(libc::RTLD_NEXT);

    /// The first definition of `name`.
    pub fn find(self, name: &CStr) -> Option<Symbol> {
        // SAFETY: `name` is a C string, and a scope's library is never closed.
        NonNull::new(unsafe { libc::dlsym(self.0, name.as_ptr()) })
    }

    /// The scope of the library that holds `symbol`.
    pub fn around(symbol: Symbol) -> Option<Self> {
        open(holder(symbol.as_ptr())?.dli_fname).map(Self)
    }
}

impl Object {
    /// Everything that is loaded, in the order of loading.
    pub fn all() -> Vec<Self> {
        let mut objects = Vec::new();
        for_each_object(&mut |info| {
            // SAFETY: the loader gives a name, and so many program headers.
            let (name, headers) = unsafe {
                (
                    CStr::from_ptr(info.dlpi_name),
                    std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()),
                )
            };
            let segments = || headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
            let address = |offset: Option<u64>| {
                usize::try_from(info.dlpi_addr + offset.unwrap_or(0)).unwrap_or(0)
            };
            let start = address(segments().map(|segment| segment.p_vaddr).min());
            let end = address(segments().map(|segment| segment.p_vaddr + segment.p_memsz).max());
            objects.push(Self { name: name.into(), extent: start..end });
            true
        });
        objects
    }

    /// The definition of `name` in this object or the libraries that it needs, other than ours, and
    /// the scope of those. The object then stays loaded, so that both stay valid.
    pub fn find(&self, name: &CStr) -> Option<(Symbol, Scope)> {
        let scope = Scope(open(self.name.as_ptr())?);
        let found = scope.find(name).filter(|&symbol| !is_ours(symbol));
        if found.is_none() {
            // SAFETY: this undoes our own `dlopen`.
            unsafe { libc::dlclose(scope.0) };
        }
        found.map(|symbol| (symbol, scope))
    }
}

/// Whether `symbol` is in the same file as this code.
pub fn is_ours(symbol: Symbol) -> bool {
    let base = |address| holder(address).map(|info| info.dli_fbase);
    base(symbol.as_ptr()) == base(is_ours as *mut c_void)
}

/// How many objects have ever been loaded.
pub fn loads() -> u64 {
    let mut loads = 0;
    for_each_object(&mut |info| {
        loads = info.dlpi_adds;
        false
    });
    loads
}

fn holder(address: *mut c_void) -> Option<libc::Dl_info> {
    let mut info = std::mem::MaybeUninit::uninit();
    // SAFETY: `dladdr` takes any address, and fills in `info` if it succeeds.
    unsafe { (libc::dladdr(address, info.as_mut_ptr()) != 0).then(|| info.assume_init()) }
}

fn open(name: *const libc::c_char) -> Option<*mut c_void> {
    // SAFETY: `name` is the loader's own C string or a copy of it, and `RTLD_NOLOAD` runs no code.
    let handle = unsafe { libc::dlopen(name, libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
    (!handle.is_null()).then_some(handle)
}

type Visitor<'a> = &'a mut dyn FnMut(&libc::dl_phdr_info) -> bool;

/// Shows `visit` the loaded objects for as long as it returns true.
fn for_each_object(mut visit: Visitor) {
    /// # Safety
    /// `info` is the loader's, and `visit` points to a [`Visitor`].
    unsafe extern "C" fn step(
        info: *mut libc::dl_phdr_info,
        _: usize,
        visit: *mut c_void,
    ) -> c_int {
        // SAFETY: by the contract.
        c_int::from(!unsafe { (*visit.cast::<Visitor>())(&*info) })
    }
    // SAFETY: `step` gets the visitor that it expects.
    unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut visit).cast()) };
}
