use super::*;

fn settings(variables: &[(&str, &str)], rules: &str) -> (Settings, Vec<String>) {
    let variables =
        variables.iter().map(|(name, value)| (format!("CIRCULANT_{name}"), value.to_string()));
    let mut problems = Vec::new();
    let mut settings = Variables(variables.collect()).parse(&mut problems);
    settings.add_rules(rules, &mut problems);
    (settings, problems)
}

fn at(size: usize, nodes: usize) -> Situation {
    Situation { counts: Pattern::Regular, size, nodes, ranks_per_node: 1 }
}

#[test]
fn the_table_is_in_the_order_of_its_keys_with_defaults_that_it_accepts() {
    for (index, spec) in TABLE.iter().enumerate() {
        assert_eq!(spec.key as usize, index);
        assert!(spec.default.is_empty() || spec.takes(spec.default), "{}", spec.name);
    }
}

#[test]
fn the_manual_lists_the_option_table() {
    let row = |spec: &Spec| {
        let default =
            if spec.default.is_empty() { "none".into() } else { format!("`{}`", spec.default) };
        format!("| `{}` | {default} | {} | {} |", spec.variable(None), spec.accepts(), spec.help)
    };
    let listed: Vec<_> = include_str!("../../docs/settings.md")
        .lines()
        .filter(|line| line.starts_with("| `CIRCULANT_"))
        .collect();
    let rows = TABLE.each_ref().map(row);
    assert_eq!(listed, rows, "docs/settings.md should have:\n{}", rows.join("\n"));
}

#[test]
fn sizes_are_read_as_people_write_them() {
    for text in ["32768", "32K", " 32 kib ", "32kB", "0.03125M", "32_768", "32768b"] {
        assert_eq!(parse_size(text), Some(32 << 10), "{text}");
    }
    for text in ["", "K", "-1", "1.5", "32 blocks", "1,5M", "inf", "nan", "1K2"] {
        assert_eq!(parse_size(text), None, "{text}");
    }
}

#[test]
fn the_more_specific_setting_wins() {
    let (settings, problems) = settings(
        &[("BLOCKS", "5"), ("REDUCE_SCATTER_BLOCK_SIZE", "1K"), ("BCAST_BLOCKS", "Auto")],
        "",
    );
    assert!(problems.is_empty());
    let cut = |collective| settings.tuning(collective, None).cut;
    assert_eq!(cut(Collective::ReduceScatter), Cut::Size(1024));
    assert_eq!(cut(Collective::ReduceScatterBlock), Cut::Count(5));
    assert_eq!(cut(Collective::Bcast), Cut::Auto);
}

#[test]
fn bad_values_and_names_are_explained() {
    for (name, value, words) in [
        ("ALGORITHM", "ring", "one of auto, native, flat, hierarchical; using the default"),
        ("BLOCKS", "1e9", "using 65536"),
        ("BLOCK_SIZE", "99999999999999999999999", "using 1GiB"),
        ("WINDOW", "-1", "using the default"),
        ("FACTOR_F", "0", "using 0.01"),
        ("REPORT", "report.txt", "ends in .json"),
        ("LOG", "verbose", "a tracing filter"),
        ("NODE_MAP", "a,,b", "names between commas"),
        ("BCAST_BLOCKSIZE", "1K", "did you mean CIRCULANT_BCAST_BLOCK_SIZE?"),
        ("ALG", "flat", "did you mean CIRCULANT_ALGORITHM?"),
        ("window", "2", "did you mean CIRCULANT_WINDOW?"),
    ] {
        let problems = settings(&[(name, value)], "").1;
        assert!(
            matches!(&problems[..], [only] if only.contains(name) && only.contains(words)),
            "{problems:?}"
        );
    }
}

const RULES: &str = "version = 1
[[rule]]
collective = 'MPI_Bcast'
size = '1K..1M'
nodes = '4..'
algorithm = 'flat'
blocks = 3
window = 2
[[rule]]
window = 5
";

#[test]
fn a_call_follows_the_first_rule_that_fits() {
    let settings = settings(&[], RULES).0;
    let window = |collective, situation| settings.tuning(collective, Some(&situation)).window;
    assert_eq!(window(Collective::Bcast, at(1 << 20, 4)), 2);
    assert_eq!(window(Collective::Bcast, at((1 << 20) + 1, 4)), 5);
    assert_eq!(window(Collective::Bcast, at(1 << 20, 3)), 5);
    assert_eq!(window(Collective::Reduce, at(1 << 20, 4)), 5);
    assert_eq!(settings.floor(Collective::Bcast), 1024);
    assert_eq!(settings.floor(Collective::Reduce), Settings::default().floor(Collective::Reduce));
}

#[test]
fn variables_override_rules() {
    let tuning = settings(&[("BLOCK_SIZE", "4K"), ("MIN_SIZE", "2K")], RULES)
        .0
        .tuning(Collective::Bcast, Some(&at(1024, 4)));
    assert_eq!(
        (tuning.algorithm, tuning.cut, tuning.min_size, tuning.window),
        (Algorithm::Flat, Cut::Size(4096), 2048, 2)
    );
    assert_eq!(settings(&[("ALGORITHM", "native")], RULES).0.floor(Collective::Bcast), usize::MAX);
}

#[test]
fn a_broken_file_gives_line_and_cause_and_no_rule() {
    for (from, to, words) in [
        ("version = 1", "version = 2", "line 1: version 2 is unknown"),
        ("version = 1", "", "`version = 1` is missing"),
        ("blocks = 3", "blocks = ", "line 7: "),
        ("blocks = 3", "blocks = 0", "line 7: `blocks` is \"0\", but accepts"),
        ("blocks = 3", "block = 3", "line 7: a rule has no key `block` (did you mean `blocks`?)"),
        ("'1K..1M'", "'1M..1K'", "line 4: `size`"),
        ("MPI_Bcast", "alltoall", "line 3: `collective`"),
        ("[[rule]]\nwindow", "[[rules]]\nwindow", "line 9: `rules`"),
    ] {
        let (settings, problems) = settings(&[], &RULES.replace(from, to));
        assert!(matches!(&problems[..], [only] if only.contains(words)), "{problems:?}");
        assert_eq!(settings.rules().count(), 0);
    }
}
