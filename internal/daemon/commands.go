package daemon

import (
	"context"
	"fmt"

	"dotlocal/internal/control"
	"dotlocal/internal/system"
)

func init() { newParts = append(newParts, newCommands) }

// commands is the part that serves the operator's commands. It has no state.
type commands struct{}

func newCommands(d *daemon) part {
	control.Status.Handle(d.control, d.status)
	control.Reload.Handle(d.control, d.reloadCommand)
	return commands{}
}

func (commands) apply(*system.State) error { return nil }

func (commands) close() {}

func (d *daemon) reloadCommand(context.Context, control.None) (control.ReloadReply, error) {
	if err := d.reload(); err != nil {
		return control.ReloadReply{}, fmt.Errorf("%w\nthe old configuration stays in force", err)
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	return control.ReloadReply{ConfigFiles: control.List(d.state.Load().Config.Files), Warnings: d.warningsLocked()}, nil
}
