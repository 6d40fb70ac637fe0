// Package control is the client of shortstop's control API, and defines the
// API's types. The daemon serves it as JSON under /api/v1/ on its control socket.
//
// A call that changes data returns once the change is on disk and has reached
// every cache, the kernel's included. Later releases may add fields to the types.
package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
)

// An Error is the daemon's refusal of a call, and the body of every reply that
// is no success.
type Error struct {
	Status  int    `json:"-"` // of HTTP: 400 for bad input, 404 for what does not exist, 409 for what does
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// A Client calls one daemon. It holds no connection between calls, and is safe
// for concurrent use.
type Client struct{ http http.Client }

// NewClient returns a client of the daemon that has the given control socket.
func NewClient(socket string) *Client {
	return NewClientDialing(func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	})
}

// NewClientDialing returns a client that gets its connections from dial.
func NewClientDialing(dial func(context.Context) (net.Conn, error)) *Client {
	return &Client{http.Client{Transport: &http.Transport{
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx) },
		DisableKeepAlives: true,
	}}}
}

// A request is one call. Its body is sent as it is if it is an io.Reader, else as JSON.
type request struct {
	method, path string
	query        url.Values
	body         any
}

// send returns the body of a reply that is a success.
func (c *Client) send(ctx context.Context, r request) (io.ReadCloser, error) {
	body, _ := r.body.(io.Reader)
	contentType := "application/octet-stream"
	if body == nil && r.body != nil {
		text, err := json.Marshal(r.body)
		if err != nil {
			return nil, err
		}
		body, contentType = bytes.NewReader(text), "application/json"
	}
	if body != nil {
		body = io.NopCloser(body) // it is the caller's to close
	}
	req, err := http.NewRequestWithContext(ctx, r.method, "http://localhost/api/v1/"+r.path, body)
	if err != nil {
		return nil, err
	}
	req.URL.RawQuery = r.query.Encode()
	req.Header.Set("Content-Type", contentType)
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, fmt.Errorf("call the daemon: %w", errors.Unwrap(err)) // without the made-up URL
	}
	if resp.StatusCode < http.StatusMultipleChoices {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	refusal := &Error{Status: resp.StatusCode}
	if json.NewDecoder(resp.Body).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("the daemon answered %q (if it is an older release, restart it)", resp.Status)
	}
	return nil, refusal
}

// call decodes the reply's JSON.
func call[T any](ctx context.Context, c *Client, r request) (result T, err error) {
	body, err := c.send(ctx, r)
	if err != nil {
		return result, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&result); err != nil {
		return result, fmt.Errorf("read the daemon's reply: %w", err)
	}
	return result, nil
}

func (c *Client) count(ctx context.Context, r request) (int, error) {
	result, err := call[Count](ctx, c, r)
	return result.Count, err
}

// copy writes the reply to w. It fails if the reply was cut short.
func (c *Client) copy(ctx context.Context, w io.Writer, r request) error {
	body, err := c.send(ctx, r)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = io.Copy(w, body)
	return err
}

// segment makes a name one segment of a path. Since "." can't be one, the root is "@".
func segment(name string) string {
	switch name {
	case ".":
		return "@"
	case "", "..":
		return "..." // as bad a name, but one that no server tidies away
	case "@":
		return url.PathEscape(`\@`)
	}
	return url.PathEscape(name)
}
