package wire

// Route says which kind of route gave a step.
type Route uint8

// The routes.
const (
	RouteNone        Route = iota // the query was not routed: it failed a check
	RouteScript                   // a Lua script
	RouteLocal                    // localhost, local data, a special zone or the search list
	RouteBlock                    // a block list or RPZ
	RouteRule                     // a forward rule
	RouteForwardZone              // a forward zone below the root, or a stub zone
	RouteForward                  // the forward zone "."
	RouteIterate                  // iteration
)

// Remote reports whether the route asks other servers.
func (r Route) Remote() bool { return r >= RouteRule && r <= RouteIterate }
