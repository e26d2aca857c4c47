//go:build !linux

package lab

func (*namespace) queueDrops(string) (uint64, error) { return 0, ErrUnavailable }
