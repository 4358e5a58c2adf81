import { performance } from 'node:perf_hooks'

export interface OutageDetector {
  /** The kernel took a datagram. Whether anyone listens is learnt only later. */
  readonly sent: () => void
  readonly refused: () => void
}

/** A remote host sends one refusal a second at most, so a shorter silence proves nothing. */
const QUIET_MS = 1100

/** Calls `onOutage` at the first refusal, and again only if datagrams have been getting through in between. */
export function createOutageDetector (onOutage: () => void): OutageDetector {
  /** `probeAt` is the time of the first datagram since `refusedAt` that would have been refused aloud. */
  let outage: { readonly refusedAt: number, probeAt?: number } | undefined

  return {
    sent () {
      if (!outage) return
      const now = performance.now()
      if (now - outage.refusedAt > QUIET_MS) outage.probeAt ??= now
      if (now - (outage.probeAt ?? now) > QUIET_MS) outage = undefined
    },
    refused () {
      if (!outage) onOutage()
      outage = { refusedAt: performance.now() }
    }
  }
}
