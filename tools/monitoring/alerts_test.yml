# For `promtool test rules`. Each rule has a case in which it fires, beside one in which it nearly does.
rule_files: [alerts.yml]
tests:
  - name: what tenants hold outside adds to the pool's bytes
    interval: 1m
    input_series:
      - {series: 'blockwash_pool_budget{pool="bad"}', values: 100x90}
      - {series: 'blockwash_pool_bytes{pool="bad"}', values: 100x90}
      - {series: 'blockwash_tenant_outside_bytes{pool="bad", tenant="a"}', values: 6x90}
      - {series: 'blockwash_tenant_outside_bytes{pool="bad", tenant="b"}', values: 6x90}
      - {series: 'blockwash_pool_budget{pool="good"}', values: 100x90}
      - {series: 'blockwash_pool_bytes{pool="good"}', values: 103x90}
      - {series: 'blockwash_tenant_outside_bytes{pool="good", tenant="a"}', values: 6x90}
    promql_expr_test:
      - expr: &firing count by (alertname, pool, tenant) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="BlockwashOverBudget", pool="bad"}', value: 1}

  - name: pins count only if they never fall
    interval: 1m
    input_series:
      - {series: 'blockwash_tenant_max_bytes{tenant="bad"}', values: 100x90}
      - {series: 'blockwash_tenant_pinned_bytes{tenant="bad"}', values: 30x90}
      - {series: 'blockwash_tenant_max_bytes{tenant="good"}', values: 100x90}
      - {series: 'blockwash_tenant_pinned_bytes{tenant="good"}', values: 90x20 0 90x70}
      - {series: 'blockwash_tenant_max_bytes{tenant="off"}', values: 0x90}
      - {series: 'blockwash_tenant_pinned_bytes{tenant="off"}', values: 1x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="BlockwashMemoryStaysPinned", tenant="bad"}', value: 1}

  - name: refusals count as a share of writes
    interval: 1m
    input_series:
      - {series: 'blockwash_tenant_refusals_total{tenant="bad"}', values: 0+1x90}
      - {series: 'blockwash_tenant_inserts_total{tenant="bad"}', values: 0x90}
      - {series: 'blockwash_tenant_refusals_total{tenant="good"}', values: 0+4x90}
      - {series: 'blockwash_tenant_inserts_total{tenant="good"}', values: 0+100x90}
      - {series: 'blockwash_tenant_refusals_total{tenant="idle"}', values: 7x90}
      - {series: 'blockwash_tenant_inserts_total{tenant="idle"}', values: 0x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="BlockwashWritesRefused", tenant="bad"}', value: 1}

  - name: waiting counts from half a second in each second
    interval: 1m
    input_series:
      - {series: 'blockwash_tenant_room_wait_microseconds_total{tenant="bad"}', values: 0+40000000x90}
      - {series: 'blockwash_tenant_room_wait_microseconds_total{tenant="good"}', values: 0+20000000x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="BlockwashWritersWaitForRoom", tenant="bad"}', value: 1}

  - name: memory is asked for only at the limit, and if it would help
    interval: 1m
    input_series:
      - {series: 'blockwash_tenant_hits_total{tenant="bad"}', values: 0+50x90}
      - {series: 'blockwash_tenant_misses_total{tenant="bad"}', values: 0+50x90}
      - {series: 'blockwash_tenant_miss_ratio_at_twice{tenant="bad"}', values: 0.1x90}
      - {series: 'blockwash_tenant_bytes{tenant="bad"}', values: 95x90}
      - {series: 'blockwash_tenant_max_bytes{tenant="bad"}', values: 100x90}
      - {series: 'blockwash_tenant_hits_total{tenant="scan"}', values: 0+50x90}
      - {series: 'blockwash_tenant_misses_total{tenant="scan"}', values: 0+50x90}
      - {series: 'blockwash_tenant_miss_ratio_at_twice{tenant="scan"}', values: 0.45x90}
      - {series: 'blockwash_tenant_bytes{tenant="scan"}', values: 95x90}
      - {series: 'blockwash_tenant_max_bytes{tenant="scan"}', values: 100x90}
      - {series: 'blockwash_tenant_hits_total{tenant="small"}', values: 0+50x90}
      - {series: 'blockwash_tenant_misses_total{tenant="small"}', values: 0+50x90}
      - {series: 'blockwash_tenant_miss_ratio_at_twice{tenant="small"}', values: 0.1x90}
      - {series: 'blockwash_tenant_bytes{tenant="small"}', values: 50x90}
      - {series: 'blockwash_tenant_max_bytes{tenant="small"}', values: 100x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 80m
        exp_samples:
          - {labels: '{alertname="BlockwashTenantNeedsMemory", tenant="bad"}', value: 1}

  - name: failures count as a share of loads
    interval: 1m
    input_series:
      - {series: 'blockwash_tenant_failed_loads_total{tenant="bad"}', values: 0+6x90}
      - {series: 'blockwash_tenant_loads_total{tenant="bad"}', values: 0+100x90}
      - {series: 'blockwash_tenant_failed_loads_total{tenant="good"}', values: 0+4x90}
      - {series: 'blockwash_tenant_loads_total{tenant="good"}', values: 0+100x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="BlockwashLoadsFail", tenant="bad"}', value: 1}

  - name: one recent panic is enough
    interval: 1m
    input_series:
      - {series: 'blockwash_cache_listener_panics_total{tenant="bad"}', values: 0x25 1x60}
      - {series: 'blockwash_cache_listener_panics_total{tenant="good"}', values: 0 1x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="BlockwashListenerPanics", tenant="bad"}', value: 1}

  - name: the disk's errors count if they go on, and its drops over all tenants
    interval: 1m
    input_series:
      - {series: 'blockwash_tenant_disk_errors_total{pool="failing", tenant="a"}', values: 0+1x90}
      - {series: 'blockwash_tenant_disk_errors_total{pool="good", tenant="a"}', values: 0x37 1x60}
      - {series: 'blockwash_tenant_disk_drops_total{pool="slow", tenant="a"}', values: 0+60x90}
      - {series: 'blockwash_tenant_disk_writes_total{pool="slow", tenant="a"}', values: 0+40x90}
      - {series: 'blockwash_tenant_disk_drops_total{pool="good", tenant="a"}', values: 0+60x90}
      - {series: 'blockwash_tenant_disk_writes_total{pool="good", tenant="a"}', values: 0+40x90}
      - {series: 'blockwash_tenant_disk_drops_total{pool="good", tenant="b"}', values: 0x90}
      - {series: 'blockwash_tenant_disk_writes_total{pool="good", tenant="b"}', values: 0+40x90}
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="BlockwashDiskErrors", pool="failing"}', value: 1}
          - {labels: '{alertname="BlockwashDiskDropsWrites", pool="slow"}', value: 1}
