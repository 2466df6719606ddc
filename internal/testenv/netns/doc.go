// Package netns makes isolated Linux hosts for tests and benchmarks that change a
// firewall. Each [Host] has network, mount and hostname namespaces of its own.
//
// It is the only way in which tests may run nft, sshd, fail2ban, a bouncer or
// "knockwatch firewall", and it refuses to run anything in the machine's own network.
package netns
