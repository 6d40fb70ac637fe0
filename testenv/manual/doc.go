// Package manual tests the README and the pages under docs/ by following them
// as a reader would: each config example starts a daemon, the commands below it
// run against that daemon, and each link leads somewhere.
package manual
