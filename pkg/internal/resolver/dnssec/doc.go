// Package dnssec decides whether DNS data is authentic: it checks signatures
// and proofs of denial, follows the chain of trust, and keeps its anchors.
//
// It opens no socket. The data that it checks may be hostile, so costly checks
// draw on the Budget of the client's query, and every failure is a *wire.Error
// that says what was wrong.
package dnssec
