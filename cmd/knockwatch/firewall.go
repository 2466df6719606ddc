package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"strings"
	"unicode"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/follower"
	"github.com/knockwatch/knockwatch/internal/respond/nftables"
)

type firewallCmd struct {
	storeFlag
	Server      string   `placeholder:"URL" env:"KNOCKWATCH_FIREWALL_SERVER" help:"Follow this server instead of a store."`
	Token       string   `placeholder:"TOKEN" env:"KNOCKWATCH_FIREWALL_TOKEN" help:"A read token for --server. Other users can see a command line, so prefer the variable or a file."`
	TokenFile   string   `placeholder:"FILE" env:"KNOCKWATCH_FIREWALL_TOKEN_FILE" help:"Read the token from this file."`
	Ports       []string `placeholder:"22,8000-8100" env:"KNOCKWATCH_FIREWALL_PORTS" help:"Close only these TCP and UDP ports to blocked addresses (default: all traffic)."`
	IncludeGate bool     `env:"KNOCKWATCH_FIREWALL_INCLUDE_GATE" help:"Also enforce the automatic blocks from native events and the portal, which are otherwise left to the login gate."`
	Name        string   `placeholder:"HOST" env:"KNOCKWATCH_FIREWALL_NAME" help:"This host's name in its logs and on the health page (default: its hostname)."`
	Remove      bool     `help:"Delete the table inet knockwatch, and exit."`
}

func (c *firewallCmd) Run(sh *shell) error {
	if c.Remove {
		return removeTable(sh)
	}
	settings, err := c.report()
	if err != nil {
		return usageError{err}
	}
	server, err := c.server(sh)
	if err != nil {
		return usageError{err}
	}
	table, err := nftables.Open(settings.Ports)
	if err != nil {
		return err
	}
	defer table.Close()
	follow := func(source follower.Source, log *slog.Logger) error {
		f := &follower.Follower{Source: source, Table: table, Log: log, Settings: settings}
		return f.Run(sh.ctx)
	}
	if server == nil {
		return c.with(sh, func(a *app.App) error { return follow(follower.Store{List: a.Blocks}, a.Log) })
	}
	cfg, err := c.settings(sh)
	if err != nil {
		return err
	}
	err = follow(server, sh.logger(cfg))
	if errors.Is(err, follower.ErrTokenRefused) {
		return usageError{err}
	}
	return err
}

func removeTable(sh *shell) error {
	table, err := nftables.Open(nil)
	if err != nil {
		return err
	}
	defer table.Close()
	found, err := table.Remove()
	switch {
	case err != nil:
		return fmt.Errorf("remove the table inet knockwatch: %w", err)
	case found:
		sh.say("Removed the table inet knockwatch. If knockwatch firewall is still running, it puts the table back.")
	default:
		sh.say("There is no table inet knockwatch.")
	}
	return nil
}

func (c *firewallCmd) report() (r block.Report, err error) {
	r = block.Report{Name: strings.TrimSpace(c.Name), IncludeGate: c.IncludeGate}
	if err := r.Ports.UnmarshalText([]byte(strings.Join(c.Ports, ","))); err != nil {
		return r, fmt.Errorf("--ports: %w", err)
	}
	if r.Name == "" {
		if r.Name, err = os.Hostname(); err != nil {
			return r, fmt.Errorf("cannot read the hostname, so set --name: %w", err)
		}
	}
	return r, nil
}

// server returns nil if the store is to be followed.
func (c *firewallCmd) server(sh *shell) (*follower.Server, error) {
	switch {
	case c.Server == "" && (c.Token != "" || c.TokenFile != ""):
		return nil, errors.New("a token is only for --server, which is not set")
	case c.Server == "":
		return nil, nil
	case c.Store != "":
		return nil, errors.New("give either --store or --server")
	}
	base, err := url.Parse(c.Server)
	if err != nil || (base.Scheme != "http" && base.Scheme != "https") || base.Host == "" {
		return nil, errors.New("--server: write it like https://knockwatch.example.com")
	}
	token, err := c.token()
	if err != nil {
		return nil, err
	}
	if addr, _ := login.ParseAddr(base.Hostname()); base.Scheme == "http" && !addr.IsLoopback() && base.Hostname() != "localhost" {
		sh.tell("warning: --server is not https, so others on the network can read the token and change what this host blocks")
	}
	return follower.NewServer(base, token), nil
}

func (c *firewallCmd) token() (string, error) {
	token := c.Token
	if c.TokenFile != "" {
		text, err := os.ReadFile(c.TokenFile)
		if err != nil {
			return "", fmt.Errorf("--token-file: %w", err)
		}
		token = string(text)
	}
	token = strings.TrimSpace(token)
	switch {
	case token == "":
		return "", errors.New("--server needs a token in --token-file or KNOCKWATCH_FIREWALL_TOKEN; " +
			"knockwatch token create NAME --scope read makes one on the server")
	case strings.ContainsFunc(token, unicode.IsControl):
		return "", errors.New("the token must be a single line")
	}
	return token, nil
}
