// Package firewall tests "knockwatch firewall" and CrowdSec's bouncers with real
// packets. Every program runs in namespaces that package netns made.
package firewall
