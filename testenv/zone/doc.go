// Package zone builds signed zones from text and serves them, well or badly.
//
// A [Zone] holds records and signs them. A [Server] answers for zones, logs
// what it is asked and misbehaves as its [Hook]s say. A [Hierarchy] ties zones
// and servers into a private DNS tree, with root addresses and a trust anchor;
// [Standard] returns a ready one.
//
// Nothing here needs root or a socket: [Hierarchy.Exchange] and [Server.Respond]
// work in memory, under testing/synctest too. [Server.Listen] adds UDP and TCP.
//
// Zones are fixtures, so a mistake in one (malformed text, a record outside
// its zone) panics with the reason, as regexp.MustCompile does. Names take any
// letter case, with or without the final dot. All methods are safe for
// concurrent use, and a change shows in the next reply.
package zone

import "fmt"

func must[T any](value T, err error) T {
	if err != nil {
		panic(fmt.Errorf("zone: %w", err))
	}
	return value
}
