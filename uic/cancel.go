package uic

import "context"

// CancelService is a Service that is told when a client gives up a request.
type CancelService interface {
	Service
	// Cancel says that the request's client will not see its reply, whether or not that has
	// been made. So a lock table drops the waiter, or takes back the lock that it has just
	// granted. It comes at the same place at every replica, and has the duties of Apply.
	Cancel(request Order, reply func(request Order, data []byte))
}

// Cancel gives up the request, unless it has its outcome already, and Await then says which.
// A request that was sent is still delivered, and a CancelService is then told, before any
// request that the client accepts later. The end of Request's context does the same.
func (c *Call) Cancel() {
	h := c.client.handle
	h.driver.doAndStep(func() { h.entity.Cancel(&c.inner, context.Canceled) })
}

func (s *servedState) cancel(request Order, reply func(Order, []byte)) {
	if service, ok := s.service.(CancelService); ok {
		s.lock()
		defer s.unlock()
		service.Cancel(request, reply)
	}
}
