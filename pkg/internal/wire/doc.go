// Package wire holds the DNS data types that every other part shares, and
// their wire format.
//
// Record data stays in wire form, with names expanded. A record that we have no
// need to interpret is therefore carried as it came, and an odd one can't fail
// the message around it. Parsing a client's query and writing the reply from a
// packed Answer allocate nothing.
package wire
