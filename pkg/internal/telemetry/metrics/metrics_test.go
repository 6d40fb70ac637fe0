package metrics

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

const (
	alerts    = "../../../../deploy/alerts.yml"
	dashboard = "../../../../deploy/grafana-dashboard.json"
	manual    = "../../../../docs/monitoring.md"
)

func scraped() string {
	recorder := telemetry.New(telemetry.Options{Logger: slog.Default()})
	recorder.AddSource(func(r *telemetry.Snapshot) {
		r.Kernel = control.XDPStatus{Hits: 5, Limited: 2, Passed: map[string]uint64{"absent": 1, "not_ours": 1}}
		r.Kernel.Interfaces = []control.Interface{{Name: "eth\xff\"\n", Mode: "native"}}
		r.Listeners.Queries = map[string]uint64{"udp": 1}
		r.Fleet = &control.FleetStatus{Connected: true, Hits: 3}
		twice := telemetry.UpstreamHealth{Group: "forward zone .", Server: "192.0.2.1:53", Healthy: true, Queries: 2}
		r.Upstreams = []telemetry.UpstreamHealth{twice, twice}
		r.Lists = []control.BlockList{{Source: "https://h/l?key=1"}, {Source: "https://h/l?key=2", Refreshed: time.Now()}}
	})
	recorder.SetIdentify(func(wire.Client) (view, name string) { return "kids", "" })
	recorder.Answered(&querylog.Event{Reply: []byte{0, 1, 0x80, 2, 11: 0}, Source: querylog.Upstream, Elapsed: 20 * time.Millisecond})
	response := httptest.NewRecorder()
	Handler(recorder).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return response.Body.String()
}

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	testenv.Check(t, err)
	return string(text)
}

func TestValues(t *testing.T) {
	text := scraped()
	for _, want := range []string{
		`queries_total{source="kernel"} 5`, `queries_total{source="upstream"} 1`, `queries_total{source="dropped"} 2`,
		`block_list_age_seconds{source="https://h/l"} +Inf`, `config_last_reload_successful 1`, `queries_by_type_total{type="other"} 1`,
		`view_queries_total{source="upstream",view="kids"} 1`, `view_blocked_total{view="kids"} 0`,
		`responses_total{result="servfail"} 1`, `limited_total{layer="kernel"} 2`,
		`resolution_duration_seconds_bucket{le="0.01"} 0`, `resolution_duration_seconds_bucket{le="0.025"} 1`,
		`resolution_duration_seconds_sum 0.02`, `xdp_attached{interface="eth?\"\n",mode="native"} 1`,
		`upstream_queries_total{group="forward zone .",server="192.0.2.1:53"} 4`, `fleet_connected 1`, `fleet_operations_total{result="hit"} 3`,
	} {
		if !strings.Contains(text, "\nshortstop_"+want+"\n") {
			t.Errorf("the metrics lack %s", want)
		}
	}
}

func TestFilesNameOnlyMetricsThatExist(t *testing.T) {
	text := scraped()
	selector, matcher := regexp.MustCompile(`(shortstop_\w+)(\{[^}]*\})?`), regexp.MustCompile(`(\w+)(?:=~|!=|=)\\?"([\w|]+)`)
	for _, path := range []string{alerts, dashboard, manual} {
		uses := selector.FindAllStringSubmatch(read(t, path), -1)
		if len(uses) == 0 {
			t.Errorf("%s names no metric", path)
		}
		for _, use := range uses {
			if !regexp.MustCompile(`(?m)^(# TYPE )?` + use[1] + `\b`).MatchString(text) {
				t.Errorf("%s names %s", path, use[1])
			}
			for _, label := range matcher.FindAllStringSubmatch(use[2], -1) {
				for value := range strings.SplitSeq(label[2], "|") {
					if series := fmt.Sprintf("%s{%s=%q}", use[1], label[1], value); !strings.Contains(text, series) {
						t.Errorf("%s names %s", path, series)
					}
				}
			}
		}
	}
	for _, metric := range regexp.MustCompile(`TYPE (shortstop_\w+)`).FindAllStringSubmatch(text, -1) {
		if !strings.Contains(read(t, manual), "`"+metric[1]+"`") {
			t.Errorf("the manual lacks %s", metric[1])
		}
	}
}

// dashboardRules writes the dashboard's queries as rules, for promtool to parse.
func dashboardRules(t *testing.T) string {
	var board struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(read(t, dashboard)), &board); err != nil || len(board.Panels) == 0 {
		t.Fatalf("no panels: %v", err)
	}
	rules := []byte("groups:\n- name: dashboard\n  rules:\n")
	for i, panel := range board.Panels {
		for j, target := range panel.Targets {
			rules = fmt.Appendf(rules, "  - {record: panel%d:%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	path := t.TempDir() + "/rules.yml"
	testenv.Check(t, os.WriteFile(path, rules, 0o600))
	return path
}

func TestPromtoolAccepts(t *testing.T) {
	promtool := need.Program(t, "promtool", "prometheus")
	for _, args := range [][]string{{"check", "metrics"}, {"check", "rules", alerts, dashboardRules(t)}} {
		cmd := exec.Command(promtool, args...)
		cmd.Stdin = strings.NewReader(scraped())
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %v: %v\n%s", args, err, output)
		}
	}
}
