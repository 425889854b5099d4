//! Groups that have no `memory.stat`, as under gVisor.

use super::host::*;

/// One version of cgroups.
struct Layout {
    group: &'static str,
    mount: &'static str,
    top: &'static str,
    limit: &'static str,
    usage: &'static str,
}

const LAYOUTS: [Layout; 2] = [
    Layout {
        group: "4:memory:/a",
        mount: V1_MOUNT,
        top: "cg/memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
    },
    Layout {
        group: "0::/a",
        mount: V2_MOUNT,
        top: TOP,
        limit: "memory.max",
        usage: "memory.current",
    },
];

impl Layout {
    /// The process's group has a limit of 1,000 MiB, of which 50 are in use.
    fn host(&self) -> Host {
        let host = Host::new(&[self.group], &[self.mount]);
        host.write_size(self.own(self.limit), 1000);
        host.write_size(self.own(self.usage), 50);
        host
    }

    fn own(&self, name: &str) -> String {
        format!("{}/a/{name}", self.top)
    }
}

#[test]
fn the_limit_and_usage_files_are_followed() {
    for layout in LAYOUTS {
        let host = layout.host();
        let pool = host.pool();
        assert_eq!(host.budget_after(&pool, 60), 500);
        host.write_size(layout.own(layout.usage), 600);
        assert_eq!(host.budget_after(&pool, 0), 250);
    }
}

#[test]
fn a_parents_limit_counts_for_a_group_that_has_none() {
    for layout in LAYOUTS {
        let host = layout.host();
        host.write(layout.own(layout.limit), i64::MAX.to_string());
        host.write_size(format!("{}/{}", layout.top, layout.limit), 600);
        host.write_size(format!("{}/{}", layout.top, layout.usage), 50);
        assert_eq!(host.first_budget(), 300);
    }
}

#[test]
fn without_both_files_it_goes_by_the_machine() {
    for layout in LAYOUTS {
        for missing in [&[layout.limit][..], &[layout.usage], &[layout.limit, layout.usage]] {
            let host = layout.host();
            missing.iter().for_each(|name| host.remove(&layout.own(name)));
            assert_eq!(host.first_budget(), MACHINE / 2, "{missing:?}");
            host.machine(3000);
            assert_eq!(host.first_budget(), 400, "{missing:?}");
        }
    }
}

#[test]
fn a_file_that_goes_away_does_not_lift_the_limit() {
    for layout in LAYOUTS {
        for name in [layout.limit, layout.usage] {
            let host = layout.host();
            let pool = host.pool();
            host.remove(&layout.own(name));
            assert_eq!(host.budget_after(&pool, 60), 500, "{name}");
        }
    }
}
