import { StatsD, type ClientOptions } from 'hot-shots'
import type { Datagram } from './encode.js'

/** Sends at least one datagram, and gives for each the reason the kernel did not take it, if any. Never rejects. */
export type Send = (datagrams: readonly Datagram[]) => Promise<unknown[]>

export interface Socket {
  readonly send: Send
  readonly close: () => void
}

export const failAll = ({ length }: readonly Datagram[], err: unknown): unknown[] => new Array(length).fill(err)

type Target = Pick<ClientOptions, 'protocol' | 'host' | 'port' | 'path' | 'udpSocketOptions'>

/**
 * A hot-shots client's socket, used directly: its metric methods can neither keep to a byte budget nor say which
 * samples a failed datagram held. Throws if there is no socket to be had.
 */
export function openSocket (target: Target): Socket {
  let failure: Error | undefined
  let failBurst: ((err: Error) => void) | undefined
  const { socket } = new StatsD({
    ...target,
    // With no buffer, telemetry or retries the client has no timers, so closing its socket releases everything.
    maxBufferSize: 0,
    datadog: false,
    includeDataDogTags: false,
    udsGracefulErrorHandling: false,
    udsRetryOptions: { retries: 0 },
    // A socket that cannot bind reports it here, and never calls back the sends that were waiting.
    errorHandler (err) {
      failure = err
      failBurst?.(err)
    }
  })
  if (!socket) throw failure

  return {
    // One promise for the burst. One for each datagram made enough garbage to put collections in the worker's p99.
    send: (datagrams) => new Promise((resolve) => {
      const errors = new Array<unknown>(datagrams.length)
      let left = datagrams.length
      failBurst = (err) => resolve(failAll(datagrams, err))
      datagrams.forEach(({ bytes }, i) => socket.send(bytes, (err) => {
        errors[i] = err
        if (--left === 0) resolve(errors)
      }))
    }),
    close: () => { socket.close() }
  }
}
