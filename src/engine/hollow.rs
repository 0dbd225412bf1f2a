//! A transport that moves nothing, for timing and testing the loop alone.

use std::convert::Infallible;

use super::{Delivery, Task, Transport};

/// Completes every message at once, oldest first.
#[derive(Default)]
pub struct Hollow {
    pub(super) started: Vec<usize>,
    completed: usize,
}

impl Transport for Hollow {
    type Error = Infallible;

    fn start(&mut self, id: usize, _: &Task) -> Result<(), Infallible> {
        self.started.push(id);
        Ok(())
    }

    fn wait(&mut self) -> Result<usize, Infallible> {
        self.completed += 1;
        Ok(self.started[self.completed - 1])
    }

    fn finish(&mut self, _: usize, _: &Task) {}

    fn deliver(&mut self, _: &Delivery) {}
}
