package main

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/app/server"
)

type serveCmd struct {
	Paths  []string `arg:"" optional:"" name:"path" help:"Files and folders to follow, in addition to the paths setting."`
	Listen string   `placeholder:"HOST:PORT" help:"The address to listen on (default 127.0.0.1:8470)."`
	storeFlag
	TZ string `name:"tz" placeholder:"ZONE" help:"The time zone of timestamps that have none, such as Asia/Seoul or +09:00."`
}

func (c *serveCmd) Run(sh *shell) error {
	cfg, err := sh.settings(map[string]string{"listen": c.Listen, "store": c.Store, "tz": c.TZ})
	if err != nil {
		return err
	}
	cfg.Paths = append(cfg.Paths, c.Paths...)
	if slices.Contains(cfg.Paths, "-") {
		return usageError{errors.New("serve cannot follow standard input; use scan, or post to /v1/events")}
	}
	listener, err := net.Listen("tcp", cfg.Listen)
	if err != nil {
		return fmt.Errorf("%w; --listen chooses another address", err)
	}
	defer listener.Close()
	return sh.with(cfg, func(a *app.App) error {
		for _, caution := range cfg.Cautions() {
			a.Log.Warn(caution)
		}
		address := server.LocalURL(a, listener.Addr().String())
		a.Log.Info("listening", "address", listener.Addr().String())
		return server.Serve(sh.ctx, a, listener, func(welcome server.Welcome) {
			flags := ""
			if sh.configFile != "" {
				flags += fmt.Sprintf(" --config %q", sh.configFile)
			}
			flags += c.again(cfg)
			fmt.Fprintf(sh.stdout, `
Knockwatch is watching, at %[1]s. Ctrl-C stops it. From another shell in this folder:

  Did anyone get in?   %[2]s cases%[3]s
  Or through the API   curl -H "Authorization: Bearer $(%[2]s token create%[3]s)" %[1]s/v1/cases

`, address, invocation(), flags)
			if welcome.SetupLink != "" {
				fmt.Fprintf(sh.stdout, "For the dashboard, first create its admin with this one-time link:\n\n  %s\n\n", welcome.SetupLink)
			} else {
				fmt.Fprintf(sh.stdout, "The dashboard is at %s/admin\n\n", a.Config.URL)
			}
		})
	})
}
