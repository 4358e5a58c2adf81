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
  let rejectSend: ((err: Error) => void) | undefined
  const { socket } = new StatsD({
    ...target,
    // With no buffer, telemetry or retries the client has no timers, so closing its socket releases everything.
    maxBufferSize: 0,
    datadog: false,
    includeDataDogTags: false,
    udsGracefulErrorHandling: false,
    udsRetryOptions: { retries: 0 },
    // A socket that cannot bind reports it here, and never calls back the send that was waiting.
    errorHandler (err) {
      failure = err
      rejectSend?.(err)
    }
  })
  if (!socket) throw failure

  return {
    send: (bytes) => new Promise((resolve, reject) => {
      rejectSend = reject
      socket.send(bytes, (err) => err ? reject(err) : resolve())
    }),
    close: () => { socket.close() }
  }
}
