import { createSocket, type Socket } from 'node:dgram'
import { once } from 'node:events'
import { isIP } from 'node:net'
import type { ReporterContext } from '../../../reporter.js'
import type { Datagram } from '../encode.js'
import type { UdpEndpoint } from '../endpoint.js'
import { createOutageDetector } from './outage.js'
import { createResolver } from './resolver.js'
import type { SendDatagrams } from './transport.js'

/** What the network can answer to a datagram. The socket reports it as an event, or by failing the next send. */
const REFUSALS = ['ECONNREFUSED', 'EHOSTUNREACH']

const isRefusal = (err: NodeJS.ErrnoException): boolean => REFUSALS.includes(err.code!)

/** A connected socket, because no other kind hears that nobody listens. hot-shots has no such socket. */
export function openUdpSocket (
  { host, port }: UdpEndpoint, context: ReporterContext, onOutage: () => void
): SendDatagrams {
  const resolve = createResolver(host, context)
  const outages = createOutageDetector(onOutage)
  let current: { address: string, socket: Socket, connected: Promise<Socket> } | undefined

  function close (): void {
    current?.socket.close()
    current = undefined
  }
  context.signal.addEventListener('abort', close)

  function connectTo (address: string): Promise<Socket> {
    if (current?.address === address) return current.connected
    context.signal.throwIfAborted()
    close()
    const family = isIP(address)
    const socket = createSocket({
      type: family === 6 ? 'udp6' : 'udp4',
      // It is an IP address already, and a tracer would make a span of a look-up.
      lookup: (ip, _options, callback) => process.nextTick(callback, null, ip, family)
    })
    current = { address, socket, connected: once(socket, 'connect').then(() => socket) }
    socket.on('error', (err) => { if (isRefusal(err)) outages.refused() })
    socket.unref()
    socket.connect(port, address)
    return current.connected
  }

  // One promise for all. One for each datagram makes enough garbage to put collections in the worker's p99.
  const write = (socket: Socket, datagrams: readonly Datagram[]): Promise<unknown[]> => new Promise((resolve) => {
    const errors = new Array<unknown>(datagrams.length)
    let left = datagrams.length

    function finish (i: number, err: unknown): void {
      errors[i] = err
      if (--left === 0) resolve(errors)
    }

    function attempt (i: number, retries: number): void {
      try {
        socket.send(datagrams[i]!.bytes, (err) => {
          if (!err) outages.sent()
          if (!err || !isRefusal(err)) return finish(i, err)
          // The refusal was of an earlier datagram. This one has not left, and the Agent may be up by now.
          outages.refused()
          if (retries > 0) attempt(i, retries - 1)
          else finish(i, err)
        })
      } catch (err) {
        finish(i, err)
      }
    }

    // Each datagram that leaves can bring one refusal.
    for (const i of datagrams.keys()) attempt(i, datagrams.length)
  })

  return async function send (datagrams) {
    let errors: unknown[]
    try {
      errors = await write(await connectTo(await resolve()), datagrams)
    } catch (err) {
      errors = datagrams.map(() => err)
    }
    // A connected socket keeps its source address, which this machine may have lost.
    if (errors.some(Boolean)) close()
    return errors
  }
}
