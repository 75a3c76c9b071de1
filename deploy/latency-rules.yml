# Latency alerts for an evaluator that queries Ogive itself, such as vmalert:
#   vmalert -rule=deploy/latency-rules.yml -datasource.url=http://127.0.0.1:8080 \
#     -datasource.bearerTokenFile=deploy/secrets/read-token -notifier.url=http://127.0.0.1:9093
# Put in your own metric, labels and thresholds. Any threshold works: no bucket has to exist for it.
groups:
  - name: latency
    rules:
      - alert: LatencyP99High
        # With under a hundred requests, the p99 is just the slowest of them.
        expr: |
          histogram_quantile(0.99, sum by (le, route) (rate(http_latency_ms_bucket[5m]))) > 500
          and sum by (route) (increase(http_latency_ms_count[5m])) >= 100
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: 'The p99 of {{ $labels.route }} is {{ $value | printf "%.0f" }} ms.'

      # The objective: 99% of requests take at most 400 ms, over 30 days. Missing it 14.4 times as often
      # as allowed spends 2% of that budget in an hour. The short window ends the alert soon after a fix.
      - alert: LatencyBudgetBurningFast
        expr: |
          1 - sum by (route) (rate(http_latency_ms_bucket{le="400"}[1h]))
            / sum by (route) (rate(http_latency_ms_count[1h])) > 14.4 * 0.01
          and
          1 - sum by (route) (rate(http_latency_ms_bucket{le="400"}[5m]))
            / sum by (route) (rate(http_latency_ms_count[5m])) > 14.4 * 0.01
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "In the last hour, {{ $value | humanizePercentage }} of {{ $labels.route }} took over 400 ms."

      # The same objective in the native form. Six times as often spends 5% of the budget in six hours.
      - alert: LatencyBudgetBurningSlowly
        expr: |
          histogram_fraction(400, +Inf, sum by (route) (rate(http_latency_ms[6h]))) > 6 * 0.01
          and histogram_fraction(400, +Inf, sum by (route) (rate(http_latency_ms[30m]))) > 6 * 0.01
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "In the last 6 hours, {{ $value | humanizePercentage }} of {{ $labels.route }} took over 400 ms."
