import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Pause } from '../reporter.js'

/** The most that delivery handles before it pauses, unless `batchSize` asks for more. */
export const SLICE_SAMPLES = 1024

export interface Pacer {
  readonly pause: Pause
  readonly countSample: () => void
}

const PAUSE_MS = 1
/** After a long pause, delivery may run unbroken for a share of it. Otherwise slow turns would make samples old. */
const CATCH_UP = { share: 0.01, mostMs: 20 }

/**
 * A pause cannot wait on the event loop alone: with over 1,024 busy sockets, Node serves tens of thousands of requests
 * before it runs a timer or an immediate. So a pause also ends once half as many samples have come in as it is
 * holding up, and delivery always outruns the traffic.
 */
export function createPacer (): Pacer {
  let current: { ended: Promise<void>, end: () => void } | undefined
  let samplesLeft = Infinity
  let catchUpUntil = 0

  function begin (): NonNullable<typeof current> {
    const began = performance.now()
    let resume: () => void
    const pause = {
      ended: new Promise<void>((resolve) => { resume = resolve }),
      end () {
        if (current !== pause) return
        const now = performance.now()
        catchUpUntil = now + Math.min((now - began) * CATCH_UP.share, CATCH_UP.mostMs)
        current = undefined
        samplesLeft = Infinity
        resume()
      }
    }
    sleep(PAUSE_MS, undefined, { ref: false }).then(pause.end)
    return pause
  }

  return {
    async pause (samples) {
      if (performance.now() < catchUpUntil) return
      samplesLeft = Math.min(samplesLeft, samples / 2)
      current ??= begin()
      await current.ended
    },
    countSample () {
      if (current !== undefined && --samplesLeft <= 0) current.end()
    }
  }
}
