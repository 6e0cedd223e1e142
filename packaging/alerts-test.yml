rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: waitscope_deadlocks{instance="stuck"}
        values: 0 0 1x30
      - series: waitscope_deadlocks{instance="passing"}
        values: 0 0 1 0x30
      - series: waitscope_lost_total{instance="steady", cause="ring_events"}
        values: 0+5x30
      - series: waitscope_lost_total{instance="once", cause="ring_events"}
        values: 0 0 9x30
      - series: waitscope_wait_seconds_total{instance="a", class="wait/synch/mutex", instrument="wait/synch/mutex/shop/till"}
        values: 0+180x30
      - series: waitscope_wait_seconds_total{instance="a", class="wait/synch/mutex", instrument="wait/synch/mutex/shop/door"}
        values: 0+30x30
      - series: waitscope_wait_seconds_total{instance="a", class="wait/synch/cond", instrument="wait/synch/cond/shop/idle"}
        values: 0+600x30
    alert_rule_test:
      - eval_time: 20m
        alertname: WaitscopeDeadlock
        exp_alerts:
          - exp_labels: {severity: critical, instance: stuck}
            exp_annotations:
              summary: "Threads on stuck are deadlocked; `waitscope report` there shows the cycle."
      - eval_time: 20m
        alertname: WaitscopeLoss
        exp_alerts:
          - exp_labels: {severity: warning, instance: steady, cause: ring_events}
            exp_annotations:
              summary: "waitscope on steady keeps losing ring_events; `waitscope report` there says what to raise."
      - eval_time: 20m
        alertname: WaitscopeContention
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, class: wait/synch/mutex, instrument: wait/synch/mutex/shop/till}
            exp_annotations:
              summary: "3.0 threads on a are queued on wait/synch/mutex/shop/till."

  - interval: 1m
    input_series:
      - series: 'waitscope_thread_seconds_total{instance="a", state="throttled"}'
        values: 0+30x30
      - series: 'waitscope_thread_seconds_total{instance="a", state="runqueue"}'
        values: 0+30x30
      - series: 'waitscope_thread_seconds_total{instance="b", state="runqueue"}'
        values: 0+120x30
    alert_rule_test:
      - eval_time: 20m
        alertname: WaitscopeThrottled
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, state: throttled}
            exp_annotations:
              summary: "A CPU quota holds back threads on a; `waitscope why` there names the cgroup."
      - eval_time: 20m
        alertname: WaitscopeRunQueue
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, state: runqueue}
            exp_annotations:
              summary: "Threads on b wait for a CPU; `waitscope why` there says behind whom."
