import type { SocketOptions } from 'node:dgram'
import { isIP } from 'node:net'
import type { ReporterContext } from '../../reporter.js'
import { createResolver } from './resolver.js'
import { openSocket, type Send, type Socket } from './socket.js'

function udpOptions (address: string): SocketOptions {
  const family = isIP(address)
  return {
    type: family === 6 ? 'udp6' : 'udp4',
    // hot-shots' own shortcut answers synchronously. After a failed bind, Node would then send the datagram later.
    lookup: (ip, _options, callback) => process.nextTick(callback, null, ip, family)
  }
}

/** hot-shots is only ever given an IP address: given a name, it would look it up for every datagram. */
export function createUdpSender (host: string, port: number, context: ReporterContext): Send {
  const resolve = createResolver(host, context)
  let current: { address: string, socket: Socket } | undefined

  function close (): void {
    current?.socket.close()
    current = undefined
  }
  context.signal.addEventListener('abort', close)

  return async function send (datagrams) {
    try {
      const address = await resolve()
      context.signal.throwIfAborted()
      if (current?.address !== address) {
        close()
        const socket = openSocket({ protocol: 'udp', host: address, port, udpSocketOptions: udpOptions(address) })
        current = { address, socket }
      }
      return await current.socket.send(datagrams)
    } catch (err) {
      return datagrams.map(() => err)
    }
  }
}
