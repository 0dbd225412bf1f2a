use super::*;

fn assert_within_bounds(skips: &Skips, r: usize) {
    let schedule = Schedule::new(skips, r);
    assert!(schedule.recursive_calls() <= skips.q().saturating_sub(1), "p {} r {r}", skips.p());
    assert!(schedule.violations() <= 4, "p {} r {r}", skips.p());
}

#[test]
fn gives_the_papers_tables() {
    for (p, text) in [
        (9, include_str!("../../tests/data/table-9.txt")),
        (17, include_str!("../../tests/data/table-17.txt")),
        (18, include_str!("../../tests/data/table-18.txt")),
    ] {
        let skips = Skips::new(p).unwrap();
        for r in 0..p {
            let printed: Vec<i8> = text
                .lines()
                .map(|line| line.split_whitespace().nth(1 + r).unwrap().parse().unwrap())
                .collect();
            let s = Schedule::new(&skips, r);
            assert_eq!(
                printed,
                [&[block(r), block(s.baseblock())], s.receive(), s.send()].concat()
            );
        }
    }
}

#[test]
fn has_the_papers_violations_for_17() {
    let skips = Skips::new(17).unwrap();
    assert_eq!([0, 3, 8].map(|r| Schedule::new(&skips, r).violations()), [0, 1, 1]);
}

#[test]
fn every_processor_up_to_2000_meets_the_conditions_and_bounds() {
    for p in 1..=2000 {
        let skips = Skips::new(p).unwrap();
        assert_eq!(check(&skips), Ok(()));
        (0..p).for_each(|r| assert_within_bounds(&skips, r));
    }
}

#[test]
fn sampled_processors_up_to_the_largest_p_meet_the_conditions_and_bounds() {
    let mut rng = fastrand::Rng::with_seed(1);
    for bits in 11..=31 {
        let top = (1 << bits) - 1;
        let mut sizes = vec![top, top / 2 + 1, top / 2 + 2];
        sizes.extend((0..8).map(|_| rng.usize(top / 2..top)));
        for p in sizes {
            let skips = Skips::new(p).unwrap();
            // Violations crowd around the processors that one skip links with the root.
            let centres = skips.as_slice().iter().flat_map(|&s| [s, p - s]);
            let edges = centres.flat_map(|centre| (0..16).map(move |d| (centre + p + d - 8) % p));
            for r in edges.chain((0..50).map(|_| rng.usize(..p))) {
                assert_eq!(check_processor(&skips, r), Ok(()));
                assert_within_bounds(&skips, r);
            }
        }
    }
}

#[test]
fn table_and_listing_agree_with_single_processors() {
    for p in (1..300).chain([1025, 4099]) {
        let skips = Skips::new(p).unwrap();
        let (table, baseblocks) = (Table::new(&skips), skips.baseblocks());
        assert_eq!(baseblocks.len(), p);
        for (r, &b) in baseblocks.iter().enumerate() {
            let s = Schedule::new(&skips, r);
            assert_eq!(usize::from(b), s.baseblock());
            for k in 0..skips.q() {
                assert_eq!((table.receive(r, k), table.send(r, k)), (s.receive()[k], s.send()[k]));
            }
        }
    }
}

#[test]
fn the_checker_names_each_broken_condition() {
    let skips = Skips::new(9).unwrap();
    let fault_at_4 = |victim: usize, spoil: fn(&mut Schedule)| {
        let mut all: Vec<_> = (0..9).map(|r| Schedule::new(&skips, r)).collect();
        spoil(&mut all[victim]);
        check::conditions(&skips, 4, |r| &all[r]).unwrap_err().condition
    };
    assert_eq!(fault_at_4(3, |s| s.send[0] = -1), Condition::ReceivesWhatIsSent);
    assert_eq!(fault_at_4(5, |s| s.receive[0] = -1), Condition::SendsWhatIsReceived);
    assert_eq!(fault_at_4(4, |s| s.receive[1] = -2), Condition::ReceivesEachBlockOnce);
    assert_eq!(fault_at_4(4, |s| s.send[1] = -1), Condition::SendsOnlyWhatItHas);
}

#[test]
fn refuses_sizes_out_of_range() {
    assert_eq!(Skips::new(0), None);
    assert_eq!(Skips::new(Skips::MAX_PROCESSORS + 1), None);
}
