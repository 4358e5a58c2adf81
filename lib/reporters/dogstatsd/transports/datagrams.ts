import type { Pause } from '../../../reporter.js'
import { encode, type Datagram } from '../encode.js'
import type { DogStatsDSettings } from '../options.js'
import { inGroups, type Transport } from './transport.js'

/** Sends at least one datagram, and gives for each the reason the kernel did not take it, if any. Never rejects. */
export type SendDatagrams = (datagrams: readonly Datagram[]) => Promise<unknown[]>

/** How much goes back to back: about a sixth of a receiver's default buffer. That wakes a local receiver only once. */
const AT_ONCE = { bytes: 32 * 1024, datagrams: 16 }

/** What UDP and Unix sockets share: lines are packed into datagrams, which go a few at a time. */
export function datagramTransport (
  sendDatagrams: SendDatagrams, { pack, maxPacketBytes }: DogStatsDSettings, signal: AbortSignal, pause: Pause
): Transport {
  const groupSize = Math.min(AT_ONCE.datagrams, Math.floor(AT_ONCE.bytes / maxPacketBytes))

  return {
    async send (series, settle) {
      let justSent = 0
      for (const group of inGroups(encode(series, pack, maxPacketBytes), groupSize)) {
        if (justSent > 0) await pause(justSent)
        if (signal.aborted) return
        const errors = await sendDatagrams(group)
        group.forEach(({ count }, i) => settle(count, errors[i]))
        justSent = group.reduce((values, { count }) => values + count, 0)
      }
    }
  }
}
