import { createHistogram, performance } from 'node:perf_hooks'
import type { Load } from '../reporter.js'

export const TICK_MS = 10
/** Bounds the work after a long suspension. */
const MAX_DELAY_MS = 60_000

export interface EventLoopMonitor {
  /** Both figures since the last read. */
  readonly read: () => Pick<Load, 'eventLoopUtilization' | 'eventLoopDelayMs'>
  readonly stop: () => void
}

/**
 * Times a short interval by hand. monitorEventLoopDelay() would count a one-second block as one tick in a thousand,
 * which hides it from the 99th percentile, and it misses a block that directly follows a reset.
 * `onTick` is called from the timer, so the loop has polled for I/O between any two calls.
 */
export function monitorEventLoop (onTick: () => void): EventLoopMonitor {
  const delaysUs = createHistogram({ figures: 2 })
  let lastUtilization = performance.eventLoopUtilization()
  let lastTick = performance.now()

  function tick (): void {
    const now = performance.now()
    let lateMs = Math.min(now - lastTick - TICK_MS, MAX_DELAY_MS)
    lastTick = now
    // One record for each tick that should have fired.
    do delaysUs.record(Math.max(1, Math.round(lateMs * 1000)))
    while ((lateMs -= TICK_MS) > 0)
  }

  const timer = setInterval(() => {
    tick()
    onTick()
  }, TICK_MS).unref()

  return {
    read () {
      if (performance.now() - lastTick > TICK_MS) tick()
      const current = performance.eventLoopUtilization()
      const { idle, active } = performance.eventLoopUtilization(current, lastUtilization)
      lastUtilization = current
      const eventLoopDelayMs = delaysUs.percentile(99) / 1000
      delaysUs.reset()
      // Bun and Deno count neither.
      if (!(idle + active > 0)) return { eventLoopDelayMs } as Load
      return { eventLoopUtilization: Math.min(1, Math.max(0, active / (idle + active))), eventLoopDelayMs }
    },
    stop: () => clearInterval(timer)
  }
}
