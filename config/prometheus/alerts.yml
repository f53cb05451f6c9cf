# Alert rules for Quotalane. Add this file to `rule_files` in prometheus.yml.
# `interactive` is the default top lane: if yours has another name, replace it.
groups:
  - name: quotalane
    rules:
      - alert: QuotalaneProviderRateLimits
        # Every attempt that is sent has one wait, so the waits count the attempts.
        expr: |
          sum by (job, instance, model) (rate(quotalane_provider_rate_limits_total[5m]))
            / sum by (job, instance, model) (rate(quotalane_wait_seconds_count[5m])) > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The provider answers 429 to {{ $value | humanizePercentage }} of the attempts on {{ $labels.model }}"
          description: Compare the configured limits with the account's, and look for another program on the same account.

      - alert: QuotalaneTopLaneQueue
        expr: quotalane_queue_depth{lane="interactive"} > 10
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} {{ $labels.lane }} calls wait for {{ $labels.model }}"
          description: People are waiting. Raise the quota or the lane's reserve, or add a fallback.

      - alert: QuotalaneQueueDeep
        # Half of the default `max_queue`. A shorter queue is normal for batch work.
        expr: quotalane_queue_depth > 50000
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} {{ $labels.lane }} calls wait for {{ $labels.model }}"
          description: Calls are refused once the queue reaches max_queue. Slow the sender down.

      - alert: QuotalaneTopLaneUtilisation
        # Lower lanes are meant to fill the quota, so only the top lane's use is a warning.
        expr: max by (job, instance, model, lane) (quotalane_lane_fill_ratio{lane="interactive"}) > 0.8
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.lane }} alone uses {{ $value | humanizePercentage }} of a limit of {{ $labels.model }}"
          description: Little is left for a burst or for other lanes. Ask the provider for more quota.

      - alert: QuotalaneLaneStarved
        expr: |
          quotalane_queue_depth > 0
            and on (job, instance, model, lane) quotalane_lane_held == 0
            unless on (job, instance, model, lane) rate(quotalane_wait_seconds_count[5m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.lane }} has calls waiting for {{ $labels.model }}, and none is admitted"
          description: Look for a spent daily or tenant limit, or give the lane a reserve.

      - alert: QuotalaneBudgetNearlySpent
        expr: quotalane_budget_fill_ratio >= 0.8
        # Reservations of calls in flight count, and most of them come back.
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of this {{ $labels.per }}'s budget is spent
            {{- with $labels.tenant }}, tenant {{ . }}{{ end }}
            {{- with $labels.feature }}, feature {{ . }}{{ end }}
          description: Calls that do not fit are refused, or downgraded, until the budget resets.

      - alert: QuotalaneBreakerOpen
        # The breaker lets a probe through now and then, so the gauge is not 1 at every scrape.
        expr: avg_over_time(quotalane_breaker_open[5m]) > 0.5
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.model }} keeps failing"
          description: Its calls go to a fallback, or are refused. Check the provider's status.

      - alert: QuotalaneStoreLost
        expr: avg_over_time(quotalane_store_up[2m]) < 0.5
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The store cannot be reached or written
          description: Its `on_failure` applies. The `store.lost` line in the log gives the cause.
