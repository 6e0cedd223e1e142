# Alert rules for Prometheus. `promtool test rules alerts-test.yml` tests them.
groups:
  - name: waitscope
    rules:
      - alert: WaitscopeDeadlock
        expr: waitscope_deadlocks > 0
        # A cycle through a timed wait ends by itself.
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Threads on {{ $labels.instance }} are deadlocked; `waitscope report` there shows the cycle."

      - alert: WaitscopeLoss
        expr: increase(waitscope_lost_total[10m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "waitscope on {{ $labels.instance }} keeps losing {{ $labels.cause }}; `waitscope report` there says what to raise."

      - alert: WaitscopeContention
        # Seconds waited in each second: the threads that are queued on the lock, on average.
        expr: rate(waitscope_wait_seconds_total{class=~"wait/synch/(mutex|rwlock)|wait/lock/file"}[5m]) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $value | printf "%.1f" }} threads on {{ $labels.instance }} are queued on {{ $labels.instrument }}.'

      - alert: WaitscopeThrottled
        # The threads that a CPU quota holds back, on average.
        expr: rate(waitscope_thread_seconds_total{state="throttled"}[5m]) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "A CPU quota holds back threads on {{ $labels.instance }}; `waitscope why` there names the cgroup."

      - alert: WaitscopeRunQueue
        expr: rate(waitscope_thread_seconds_total{state="runqueue"}[5m]) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Threads on {{ $labels.instance }} wait for a CPU; `waitscope why` there says behind whom."
