# Prometheus alert rules for the series of `PoolStats::export`. They need a scrape at least every two minutes.
groups:
  - name: blockwash
    rules:
      - alert: BlockwashOverBudget
        expr: |
          (blockwash_pool_bytes + sum without (tenant) (blockwash_tenant_outside_bytes))
            / blockwash_pool_budget > 1.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} and its tenants hold {{ $value | humanizePercentage }} of the budget.
          action: Find the tenant whose outside_bytes, pinned_bytes or charged_bytes is large, and give it a maximum.

      - alert: BlockwashMemoryStaysPinned
        expr: min_over_time(blockwash_tenant_pinned_bytes[30m]) / (blockwash_tenant_max_bytes > 0) > 0.25
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Tenant {{ $labels.tenant }} keeps {{ $value | humanizePercentage }} of its maximum pinned.
          action: Look for a leaked handle in the cache whose pinned_bytes does not fall.

      - alert: BlockwashWritesRefused
        expr: |
          rate(blockwash_tenant_refusals_total[5m])
            / (rate(blockwash_tenant_refusals_total[5m]) + rate(blockwash_tenant_inserts_total[5m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Tenant {{ $labels.tenant }} cannot cache {{ $value | humanizePercentage }} of its values.
          action: Raise its maximum if the values are too large. Otherwise free what it pins or charges, or raise its minimum.

      - alert: BlockwashWritersWaitForRoom
        expr: rate(blockwash_tenant_room_wait_microseconds_total[5m]) / 1e6 > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Tenant {{ $labels.tenant }} waits for room for {{ $value | humanize }} seconds in each second.
          action: Look for a slow listener or destructor, or for a flood of inserts that a larger quota would end.

      - alert: BlockwashTenantNeedsMemory
        expr: |
          (
            rate(blockwash_tenant_misses_total[30m])
              / (rate(blockwash_tenant_misses_total[30m]) + rate(blockwash_tenant_hits_total[30m]))
            - blockwash_tenant_miss_ratio_at_twice > 0.1
          )
          and blockwash_tenant_bytes > 0.9 * (blockwash_tenant_max_bytes > 0)
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Tenant {{ $labels.tenant }} is at its limit. Twice the memory would make another {{ $value | humanizePercentage }} of its lookups hit.
          action: Raise its maximum, or the budget if that is the limit.

      - alert: BlockwashLoadsFail
        expr: rate(blockwash_tenant_failed_loads_total[5m]) / rate(blockwash_tenant_loads_total[5m]) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the loads of tenant {{ $labels.tenant }} fail."
          action: Check the source behind the cache whose failed_loads is rising.

      - alert: BlockwashListenerPanics
        expr: increase(blockwash_cache_listener_panics_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The listener of cache {{ $labels.cache }} of tenant {{ $labels.tenant }} has panicked.
          action: Mend the listener. What it should have done for those entries has not been done.

      - alert: BlockwashDiskErrors
        expr: sum without (tenant) (rate(blockwash_tenant_disk_errors_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Reads or writes on the disk of pool {{ $labels.pool }} keep failing or timing out.
          action: Check the device. Lookups go to their loaders meanwhile.

      - alert: BlockwashDiskDropsWrites
        expr: |
          sum without (tenant) (rate(blockwash_tenant_disk_drops_total[5m]))
            / sum without (tenant) (
              rate(blockwash_tenant_disk_drops_total[5m]) + rate(blockwash_tenant_disk_writes_total[5m])
            ) > 0.5
        for: 30m
        labels: {severity: info}
        annotations:
          summary: The disk of pool {{ $labels.pool }} drops {{ $value | humanizePercentage }} of what is worth writing.
          action: Raise the write budget, or use a faster device.
