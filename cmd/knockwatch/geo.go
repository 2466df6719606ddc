package main

import (
	"net/http"
	"time"

	"github.com/knockwatch/knockwatch/internal/enrich"
)

type geoCmd struct {
	Update geoUpdateCmd `cmd:"" help:"Download DB-IP Lite's city and ASN files."`
}

type geoUpdateCmd struct{}

func (geoUpdateCmd) Run(sh *shell) error {
	cfg, err := sh.settings(nil)
	if err != nil {
		return err
	}
	files, err := enrich.Update(sh.ctx, cfg.Geo, time.Now(), &http.Client{Timeout: 30 * time.Minute})
	for _, file := range files {
		sh.say("Wrote %s", file)
	}
	if len(files) > 0 {
		sh.tell("IP geolocation by DB-IP (https://db-ip.com), CC BY 4.0. A running serve uses it after a restart.")
	}
	return err
}
