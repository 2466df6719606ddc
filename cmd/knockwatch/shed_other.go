//go:build !linux

package main

func shedPages() {}
