import { StatsD, type ClientOptions } from 'hot-shots'

/** Resolves once the kernel has the datagram. */
export type Send = (bytes: Buffer) => Promise<void>

export interface Socket {
  readonly send: Send
  readonly close: () => void
}

/**
 * A hot-shots client's socket, used directly: its metric methods can neither keep to a byte budget nor say which
 * samples a failed datagram held. Throws if there is no socket to be had.
 */
export function openSocket (target: Pick<ClientOptions, 'protocol' | 'host' | 'port' | 'path' | 'udpSocketOptions'>): Socket {
  let failure: Error | undefined
  const waiting = new Set<(err: Error | null) => void>()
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
      for (const settle of waiting) settle(err)
    }
  })
  if (!socket) throw failure

  return {
    send: (bytes) => new Promise((resolve, reject) => {
      function settle (err: Error | null): void {
        waiting.delete(settle)
        if (err) reject(err)
        else resolve()
      }
      waiting.add(settle)
      socket.send(bytes, settle)
    }),
    close: () => { socket.close() }
  }
}
