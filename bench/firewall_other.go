//go:build !linux

package main

import "errors"

func (b *bench) firewall() error { return errors.New("this benchmark needs Linux") }
