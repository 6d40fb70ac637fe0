package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// The chart's measures, in pixels.
const (
	chartColumns = 2
	chartMargin  = 24
	chartHead    = 76
	panelWidth   = 420
	panelHead    = 42
	labelWidth   = 154
	longestBar   = 150
	rowHeight    = 21
)

// The chart brings its own background, so it is legible whatever the page's is.
const chartStyle = `<style>
text { font: 12px system-ui, -apple-system, "Segoe UI", Helvetica, Arial, sans-serif; fill: #1f2328 }
.title { font-size: 17px; font-weight: 600 } .panel { font-size: 13px; font-weight: 600 } .note { fill: #59636e }
.card { fill: #fff; stroke: #d1d9e0 } .ours { fill: #0969da } .peer { fill: #9aa4af } .limit { fill: none; stroke: #9aa4af }
@media (prefers-color-scheme: dark) {
text { fill: #f0f6fc } .note { fill: #9198a1 } .card { fill: #0d1117; stroke: #3d444d } .ours { fill: #4493f8 } .peer { fill: #656c76 }
}
</style>
`

// bars gives each target's label and style.
var bars = map[string]struct{ label, class string }{
	"limit":     {"XDP with no work", "limit"},
	"xdp":       {"shortstop, native XDP", "ours"},
	"generic":   {"shortstop, generic XDP", "ours"},
	"userspace": {"shortstop, no XDP", "ours"},
	"unbound":   {"Unbound", "peer"},
	"kresd":     {"Knot Resolver", "peer"},
	"pdns":      {"PowerDNS Recursor", "peer"},
	"dnsdist":   {"dnsdist", "peer"},
}

// chart draws a panel of bars for each workload that has rates, each to its own scale.
func (r *report) chart() string {
	var panels strings.Builder
	y := chartHead
	for row := range slices.Chunk(slices.DeleteFunc(slices.Clone(r.Tables), table.isLatency), chartColumns) {
		tallest := 0
		for column, t := range row {
			t.draw(&panels, chartMargin+column*panelWidth, y)
			tallest = max(tallest, len(t.Results))
		}
		y += panelHead + tallest*rowHeight
	}
	width := 2*chartMargin + chartColumns*panelWidth
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" role="img" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d">
<title>%[3]s</title>
%[4]s<rect class="card" x="0.5" y="0.5" width="%[5]d" height="%[6]d" rx="8"/>
<text class="title" x="%[7]d" y="34">%[3]s</text>
<text class="note" x="%[7]d" y="54">%[8]s. Each panel has its own scale.</text>
%[9]s</svg>
`, width, y, "Answers a second on one core", chartStyle, width-1, y-1, chartMargin, html.EscapeString(r.Machine), panels.String())
}

func (t table) draw(svg *strings.Builder, x, y int) {
	title := t.Title
	if t.Unit != answers {
		title += " (" + t.Unit + ")"
	}
	fmt.Fprintf(svg, `<g transform="translate(%d %d)">`+"\n"+`<text class="panel" y="12">%s</text>`+"\n", x, y, html.EscapeString(title))
	fastest := t.best(everyone...).PerCore
	for i, r := range t.Results {
		top, length := 22+i*rowHeight, max(1, longestBar*r.PerCore/fastest)
		fmt.Fprintf(svg, `<text y="%d">%s</text>`, top+12, bars[r.Target].label)
		fmt.Fprintf(svg, `<rect class="%s" x="%d" y="%d" width="%.1f" height="15" rx="2"/>`, bars[r.Target].class, labelWidth, top, length)
		fmt.Fprintf(svg, `<text x="%.1f" y="%d">%s`, labelWidth+length+6, top+12, brief(r.PerCore))
		if r.Ratio > 0 {
			fmt.Fprintf(svg, `<tspan class="note" dx="6">%.1f×</tspan>`, r.Ratio)
		}
		svg.WriteString("</text>\n")
	}
	svg.WriteString("</g>\n")
}

// brief writes a rate in about three digits.
func brief(x float64) string {
	switch {
	case x >= 999_500:
		return fmt.Sprintf("%.2fM", x/1e6)
	case x >= 99_950:
		return fmt.Sprintf("%.0fk", x/1e3)
	}
	return fmt.Sprintf("%.1fk", x/1e3)
}
