//! The `serde` feature.

use serde_json::json;

use crate::workload::*;
use crate::{NAMES, pool_with_awkward_names};

#[test]
fn a_snapshot_serialises_with_names_as_text_and_figures_as_numbers() {
    let stats = pool_with_awkward_names().stats();
    let pool: serde_json::Value = serde_json::to_string(&stats).unwrap().parse().unwrap();
    assert_eq!((&pool["budget"], &pool["bytes"]), (&json!(8 * MIB), &json!(stats.bytes())));
    assert_eq!(pool["washer"]["blocks_washed"], 0);
    for (at, name) in NAMES.into_iter().enumerate() {
        let (tenant, cache) = (&pool["tenants"][at], &pool["tenants"][at]["caches"][0]);
        assert_eq!(
            tenant["quota"],
            json!({ "min": KIB, "max": MIB, "weight": 1, "disk_min": 0, "disk_max": usize::MAX })
        );
        assert_eq!((&tenant["room_wait_time"], &cache["priority"]), (&json!(0.0), &json!(3)));
        assert_eq!(cache["bytes"], stats.tenants()[at].caches()[0].bytes());
        let expected = json!({
            "name": name, "entries": 5, "hits": 4, "misses": 2, "inserts": 5,
            "refusals": 0, "evictions": 0, "rescued_bytes": 0, "pinned_bytes": 0,
            "load_time": 0.0, "total_eviction_age": 0.0,
        });
        for (field, expected) in expected.as_object().unwrap() {
            assert_eq!([&tenant[field], &cache[field]], [expected; 2], "{field}");
        }
    }
}
