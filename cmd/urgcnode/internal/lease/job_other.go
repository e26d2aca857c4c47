//go:build !unix

package lease

import (
	"os"
	"os/exec"
	"time"
)

// job is the command's own process. This system has no process groups and no SIGTERM.
type job struct{ process *os.Process }

func newJob(Options) (*job, error) { return &job{}, nil }

func (j *job) start(command *exec.Cmd) (<-chan exit, error) {
	if err := command.Start(); err != nil {
		return nil, err
	}
	j.process = command.Process
	exited := make(chan exit, 1)
	go func() {
		if err := command.Wait(); command.ProcessState == nil {
			exited <- exit{err: err}
		} else {
			exited <- exit{status: command.ProcessState.ExitCode()}
		}
	}()
	return exited, nil
}

// pass has nothing to do, since the console interrupts the command too.
func (j *job) pass(os.Signal)   {}
func (j *job) terminate()       { j.kill() }
func (j *job) kill()            { _ = j.process.Kill() } // it may have ended
func (j *job) alive() bool      { return false }
func (j *job) killBy(time.Time) {}
func (j *job) tend()            {}
func (j *job) close()           {}
