# For `promtool test rules`. Each case has a series that must fire and some that must not.
rule_files:
  - ../../config/prometheus/alerts.yml

tests:
  - name: 429s count against the attempts of all lanes
    interval: 1m
    input_series:
      - series: 'quotalane_provider_rate_limits_total{model="a", lane="bulk"}'
        values: 0+10x30
      - series: 'quotalane_wait_seconds_count{model="a", lane="bulk"}'
        values: 0+100x30
      - series: 'quotalane_wait_seconds_count{model="a", lane="interactive"}'
        values: 0+100x30
      - series: 'quotalane_provider_rate_limits_total{model="rare", lane="bulk"}'
        values: 0+1x30
      - series: 'quotalane_wait_seconds_count{model="rare", lane="bulk"}'
        values: 0+1000x30
      - series: 'quotalane_provider_rate_limits_total{model="idle", lane="bulk"}'
        values: 7+0x30
      - series: 'quotalane_wait_seconds_count{model="idle", lane="bulk"}'
        values: 7+0x30
    alert_rule_test:
      - { alertname: QuotalaneProviderRateLimits, eval_time: 3m, exp_alerts: [] }
      - alertname: QuotalaneProviderRateLimits
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, model: a }
            exp_annotations:
              summary: The provider answers 429 to 5% of the attempts on a
              description: Compare the configured limits with the account's, and look for another program on the same account.

  - name: a short queue matters only in the top lane
    interval: 1m
    input_series:
      - series: 'quotalane_queue_depth{model="a", lane="interactive"}'
        values: 25+0x30
      - series: 'quotalane_queue_depth{model="a", lane="bulk"}'
        values: 500+0x30
      - series: 'quotalane_queue_depth{model="burst", lane="interactive"}'
        values: 0 0 0 0 90 90 0
    alert_rule_test:
      - { alertname: QuotalaneTopLaneQueue, eval_time: 1m, exp_alerts: [] }
      - alertname: QuotalaneTopLaneQueue
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, model: a, lane: interactive }
            exp_annotations:
              summary: 25 interactive calls wait for a
              description: People are waiting. Raise the quota or the lane's reserve, or add a fallback.

  - name: a queue that nears its bound matters in any lane
    interval: 1m
    input_series:
      - series: 'quotalane_queue_depth{model="a", lane="bulk"}'
        values: 60000+0x30
      - series: 'quotalane_queue_depth{model="b", lane="bulk"}'
        values: 500+0x30
    alert_rule_test:
      - { alertname: QuotalaneQueueDeep, eval_time: 3m, exp_alerts: [] }
      - alertname: QuotalaneQueueDeep
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, model: a, lane: bulk }
            exp_annotations:
              summary: 60000 bulk calls wait for a
              description: Calls are refused once the queue reaches max_queue. Slow the sender down.

  - name: bulk may fill the quota, and the top lane may not
    interval: 1m
    input_series:
      - series: 'quotalane_lane_fill_ratio{model="a", lane="interactive", resource="tokens"}'
        values: 0.9+0x30
      - series: 'quotalane_lane_fill_ratio{model="a", lane="interactive", resource="requests"}'
        values: 0.2+0x30
      - series: 'quotalane_lane_fill_ratio{model="b", lane="bulk", resource="tokens"}'
        values: 0.97+0x30
    alert_rule_test:
      - { alertname: QuotalaneTopLaneUtilisation, eval_time: 10m, exp_alerts: [] }
      - alertname: QuotalaneTopLaneUtilisation
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, model: a, lane: interactive }
            exp_annotations:
              summary: interactive alone uses 90% of a limit of a
              description: Little is left for a burst or for other lanes. Ask the provider for more quota.

  - name: a lane is starved unless it moves or is held on purpose
    interval: 1m
    input_series:
      - series: 'quotalane_queue_depth{model="a", lane="bulk"}'
        values: 5+0x30
      - series: 'quotalane_lane_held{model="a", lane="bulk"}'
        values: 0+0x30
      - series: 'quotalane_queue_depth{model="a", lane="moving"}'
        values: 5+0x30
      - series: 'quotalane_lane_held{model="a", lane="moving"}'
        values: 0+0x30
      - series: 'quotalane_queue_depth{model="a", lane="nightly"}'
        values: 5+0x30
      - series: 'quotalane_lane_held{model="a", lane="nightly"}'
        values: 1+0x30
      - series: 'quotalane_wait_seconds_count{model="a", lane="moving"}'
        values: 0+3x30
    alert_rule_test:
      - { alertname: QuotalaneLaneStarved, eval_time: 10m, exp_alerts: [] }
      - alertname: QuotalaneLaneStarved
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, model: a, lane: bulk }
            exp_annotations:
              summary: bulk has calls waiting for a, and none is admitted
              description: Look for a spent daily or tenant limit, or give the lane a reserve.

  - name: a budget warns from 80%
    interval: 1m
    input_series:
      - series: 'quotalane_budget_fill_ratio{tenant="acme", per="day"}'
        values: 0.8+0x30
      - series: 'quotalane_budget_fill_ratio{feature="reindex", per="month"}'
        values: 0.95+0x30
      - series: 'quotalane_budget_fill_ratio{tenant="globex", per="day"}'
        values: 0.79+0x30
    alert_rule_test:
      - { alertname: QuotalaneBudgetNearlySpent, eval_time: 1m, exp_alerts: [] }
      - alertname: QuotalaneBudgetNearlySpent
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, tenant: acme, per: day }
            exp_annotations:
              summary: 80% of this day's budget is spent, tenant acme
              description: Calls that do not fit are refused, or downgraded, until the budget resets.
          - exp_labels: { severity: warning, feature: reindex, per: month }
            exp_annotations:
              summary: 95% of this month's budget is spent, feature reindex
              description: Calls that do not fit are refused, or downgraded, until the budget resets.

  - name: a probe does not end the breaker's alert
    interval: 1m
    input_series:
      - series: 'quotalane_breaker_open{model="a"}'
        values: 1 1 1 1 0 1 1
      - series: 'quotalane_breaker_open{model="blip"}'
        values: 0 0 0 0 1 0 0
    alert_rule_test:
      - { alertname: QuotalaneBreakerOpen, eval_time: 1m, exp_alerts: [] }
      - alertname: QuotalaneBreakerOpen
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, model: a }
            exp_annotations:
              summary: a keeps failing
              description: Its calls go to a fallback, or are refused. Check the provider's status.

  - name: a store that stays lost is told, and a short outage is not
    interval: 30s
    input_series:
      - series: 'quotalane_store_up{instance="lost"}'
        values: 1 1 0x10
      - series: 'quotalane_store_up{instance="blip"}'
        values: 1x7 0 1 1 1
    alert_rule_test:
      - alertname: QuotalaneStoreLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: lost }
            exp_annotations:
              summary: The store cannot be reached or written
              description: Its `on_failure` applies. The `store.lost` line in the log gives the cause.
