// Knockwatch watches who signs in to AWS and to your applications, spots account
// takeover, and responds to it.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/login"
)

// The exit statuses other than 0.
const (
	exitFailed  = 1
	exitUsage   = 2
	exitMatched = 3
)

// exitStatus is an error that has been explained already.
type exitStatus int

func (e exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// usageError is a mistake on the command line.
type usageError struct{ error }

type cli struct {
	ConfigFile string `name:"config" placeholder:"FILE" env:"KNOCKWATCH_CONFIG" help:"Read the settings from this YAML file."`

	Scan       scanCmd       `cmd:"" help:"Read logs and say whether anyone got in. Keeps nothing, changes nothing."`
	Serve      serveCmd      `cmd:"" help:"Follow logs, answer the API and carry out responses."`
	Simulate   simulateCmd   `cmd:"" help:"Try the defence against made-up traffic."`
	Cases      casesCmd      `cmd:"" help:"List the stored cases, or show or close one."`
	Incidents  incidentsCmd  `cmd:"" help:"List the stored incidents, or show or change one."`
	Block      blockCmd      `cmd:"" help:"Block addresses, or list the blocks."`
	Unblock    unblockCmd    `cmd:"" help:"Lift blocks."`
	Firewall   firewallCmd   `cmd:"" help:"Enforce the blocks on this host with nftables."`
	Unlock     unlockCmd     `cmd:"" help:"Lift a user's lock, or list the locks."`
	User       userCmd       `cmd:"" help:"Manage the accounts of the portal and the dashboard."`
	Token      tokenCmd      `cmd:"" help:"Manage the API's tokens."`
	Config     configCmd     `cmd:"" help:"Work with the settings."`
	Geo        geoCmd        `cmd:"" help:"Work with the geography files."`
	Backup     backupCmd     `cmd:"" help:"Copy the database, also while serve runs."`
	Store      storeCmd      `cmd:"" help:"Work with the store."`
	Completion completionCmd `cmd:"" help:"Print the script that completes commands in bash, zsh or fish."`
	Complete   completeCmd   `cmd:"" hidden:"" passthrough:""`
	Version    versionCmd    `cmd:"" help:"Print the version."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	var c cli
	helped := false
	parser := kong.Must(&c, kong.Name("knockwatch"), kong.Writers(stdout, stderr), kong.Exit(func(int) { helped = true }),
		kong.Description("Detects and stops account takeover in AWS and in your applications."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}))
	bare := len(args) == 0
	if bare || args[0] == "help" {
		args = append(args[min(len(args), 1):], "--help")
	}
	command, err := parser.Parse(args)
	switch {
	case bare:
		return exitUsage
	case helped:
		return 0
	case err != nil:
		err = usageError{fmt.Errorf("%w\nknockwatch --help lists the commands, and knockwatch COMMAND --help their flags", err)}
	default:
		err = command.Run(&shell{ctx, c.ConfigFile, stdin, stdout, stderr})
	}
	return exit(err, stderr)
}

func exit(err error, stderr io.Writer) int {
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	prefix := "knockwatch: "
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(stderr, prefix+login.Printable(line))
		prefix = ""
	}
	_, usage := errors.AsType[usageError](err)
	if _, faults := errors.AsType[config.Faults](err); usage || faults {
		return exitUsage
	}
	return exitFailed
}
