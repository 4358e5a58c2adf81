import type { EventEmitter } from 'node:events'
import type { Http2ServerRequest } from 'node:http2'
import type { FastifyReply, FastifyRequest } from 'fastify'

/**
 * Gives a function that says whether a request is in flight, and if so calls `end` once, however the request ends.
 * Fastify's onResponse and onRequestAbort hooks each miss some endings, so this listens to Node's own events.
 */
export function createRequestWatcher (end: () => void): (request: FastifyRequest, reply: FastifyReply) => boolean {
  const pipelined = new WeakMap<EventEmitter, Set<() => void>>()

  /** A response that waits behind another on its connection emits nothing when the client goes away. */
  function watchPipelined (socket: EventEmitter, response: EventEmitter): void {
    const waiting = pipelined.get(socket) ?? new Set()
    if (!pipelined.has(socket)) {
      pipelined.set(socket, waiting)
      socket.once('close', () => waiting.forEach((finish) => finish()))
    }
    const finish = (): void => { if (waiting.delete(finish)) end() }
    waiting.add(finish)
    response.once('close', finish)
  }

  return function watch ({ raw }, { raw: response }) {
    // An upgrade stays open as long as its WebSocket, and would hold utilization at 1.
    if ((raw as { upgrade?: boolean }).upgrade) return false
    // The stream, because an HTTP/2 response to an aborted HEAD request never closes.
    const stream = raw.httpVersionMajor === 2 ? (raw as unknown as Http2ServerRequest).stream : undefined
    // An earlier async hook may have outlasted the request, and then its close event is past.
    if (stream ? stream.destroyed : response.destroyed || raw.socket?.destroyed) return false

    // Each closes only once. Taking a listener off again, as once() does, costs more than all the rest of this.
    if (stream) stream.on('close', end)
    else if (response.socket === null && raw.socket) watchPipelined(raw.socket, response)
    else response.on('close', end)
    return true
  }
}
