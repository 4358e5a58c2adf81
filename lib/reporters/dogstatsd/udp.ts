import type { SocketOptions } from 'node:dgram'
import { isIP } from 'node:net'
import type { ReporterContext } from '../../reporter.js'
import type { Datagram } from './encode.js'
import { createResolver } from './resolver.js'
import { failAll, openSocket, type Send, type Socket } from './socket.js'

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

  async function openAndSend (resolved: string | Promise<string>, datagrams: readonly Datagram[]): Promise<unknown[]> {
    try {
      const address = await resolved
      context.signal.throwIfAborted()
      close()
      const socket = openSocket({ protocol: 'udp', host: address, port, udpSocketOptions: udpOptions(address) })
      current = { address, socket }
      return await socket.send(datagrams)
    } catch (err) {
      return failAll(datagrams, err)
    }
  }

  return function send (datagrams) {
    const address = resolve()
    return current?.address === address ? current.socket.send(datagrams) : openAndSend(address, datagrams)
  }
}
