# Prometheus alert rules for shortstop. They expect the scrape job "shortstop".
groups:
  - name: shortstop
    rules:
      - alert: ShortstopDown
        expr: up{job="shortstop"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can't be scraped"
          description: The kernel answers hot names only until xdp.linger runs out. See `systemctl status shortstop`.

      - alert: ShortstopFailing
        expr: |
          sum without (result) (rate(shortstop_responses_total{result="servfail"}[5m]))
            / sum without (result) (rate(shortstop_responses_total[5m])) > 0.05
          and sum without (result) (rate(shortstop_responses_total[5m])) > 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} answers {{ $value | humanizePercentage }} of queries with SERVFAIL"
          description: "`shortstop tail` shows the cause of each, and `shortstop doctor` checks the way out."

      - alert: ShortstopUpstreamGroupDown
        expr: max without (server) (shortstop_upstream_healthy) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No server of {{ $labels.group }} answers {{ $labels.instance }}"
          description: Its names are served stale while that lasts, and then fail.

      - alert: ShortstopUpstreamDown
        expr: shortstop_upstream_healthy == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} of {{ $labels.group }} does not answer {{ $labels.instance }}"
          description: Repair the server, or take it out of the group.

      - alert: ShortstopSlow
        expr: histogram_quantile(0.9, rate(shortstop_resolution_duration_seconds_bucket[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the resolutions on {{ $labels.instance }} take over {{ $value | humanizeDuration }}"
          description: "`shortstop query NAME --trace` shows where the time goes."

      - alert: ShortstopOverloaded
        expr: rate(shortstop_resolutions_shed_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gives up resolutions at a limit"
          description: "`shortstop status` lists the zones being limited. If there is none, raise max_inflight."

      - alert: ShortstopFastPathLost
        expr: |
          count without (interface, mode) (max_over_time(shortstop_xdp_attached[1h]))
            unless count without (interface, mode) (shortstop_xdp_attached)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} no longer answers from the kernel"
          description: "`shortstop status` says why."

      - alert: ShortstopLimitingClients
        expr: sum without (layer) (rate(shortstop_limited_total[5m])) > 10
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} limits {{ $value | humanize }} queries a second"
          description: "`shortstop status` names the clients. Add a busy gateway to rate_limit.exempt."

      - alert: ShortstopQueryLogDropping
        expr: rate(shortstop_query_log_dropped_total{output=~"log|dnstap"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops entries meant for {{ $labels.output }}"
          description: The disk is full or slow, or the collector is away. Answers are not delayed.

      - alert: ShortstopReloadFailed
        expr: shortstop_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs on with its old config"
          description: "`shortstop status` has the reason."

      - alert: ShortstopPanicked
        expr: increase(shortstop_panics_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A query met a bug on {{ $labels.instance }}"
          description: The daemon's log has the query and the stack. Please report them.
