import { AsyncResource } from 'node:async_hooks'
import { setImmediate as nextTurn } from 'node:timers/promises'
import PQueue from 'p-queue'
import type { RequestCounts } from '../measure/measure.js'
import type { Settings } from '../options.js'
import type { Outlet } from './outlet.js'
import type { SampleQueue } from './queue.js'
import type { Warn } from '../warnings.js'

export interface Worker {
  /** Says that a sample or a loss is waiting. Only ever schedules. */
  readonly notify: () => void
  readonly flush: () => Promise<void>
  readonly close: () => Promise<void>
}

export function createWorker (settings: Settings, counts: RequestCounts, queue: SampleQueue, outlets: readonly Outlet[], warn: Warn): Worker {
  const { batchSize, flushIntervalMs, closeTimeoutMs } = settings
  const lane = new PQueue({ concurrency: 1 })
  const told = { overflow: 0, invalid: 0, future: 0, stale: 0 }
  /** Samples up to this value of `queue.pushed` go out even if their batch is not full. */
  let due = 0
  let timer: NodeJS.Timeout | undefined
  let woken = false
  let closed = false

  const removed = (): number => queue.pushed - queue.size

  /** Stops at a mark fixed when it starts, so that steady traffic cannot keep a flush out of the lane. */
  async function drain (): Promise<void> {
    const until = Math.max(due, queue.pushed - queue.size % batchSize)
    while (removed() < until) {
      const batch = queue.take(batchSize)
      // The fastest reporter sets the pace. Slower ones keep a bounded backlog of their own.
      if (outlets.length > 0) await Promise.race(outlets.map((outlet) => outlet.report(batch)))
      await nextTurn()
    }
    tellLosses()
    if (queue.size === 0) stopTimer()
  }

  function tellLosses (): void {
    const totals = { overflow: queue.overflowed, invalid: counts.invalid, future: counts.future, stale: counts.stale }
    for (const reason of Object.keys(told) as Array<keyof typeof told>) {
      const count = totals[reason] - told[reason]
      if (count === 0) continue
      told[reason] += count
      for (const outlet of outlets) outlet.dropped(reason, count)
      if (reason === 'overflow') {
        warn(reason, 'the queue was full, so its oldest samples were dropped. Raise queueCapacity and batchSize, or check the reporters', undefined, count)
      }
    }
  }

  // Bound here so that reporters never run in the async context, and so the trace, of the request that woke them.
  const run = AsyncResource.bind(() => lane.add(async () => {
    await drain()
    woken = false
    if (queue.size >= batchSize || removed() < due) wake()
  }))

  /** At most one wake-up is ever in the lane. It starts on a later turn, because an idle lane would run it inline. */
  function wake (): void {
    if (woken) return
    woken = true
    setImmediate(run)
  }

  function stopTimer (): void {
    clearTimeout(timer)
    timer = undefined
  }

  function onTimer (): void {
    timer = undefined
    due = queue.pushed
    wake()
  }

  async function drainAllThen (step: 'flush' | 'close'): Promise<void> {
    due = queue.pushed
    await lane.add(drain)
    await Promise.all(outlets.map((outlet) => outlet[step]()))
  }

  function abandon (): void {
    const count = queue.abandon()
    if (count > 0) warn('close', 'the app closed with samples still queued. Raise closeTimeoutMs, or check the reporters', undefined, count)
  }

  return {
    notify () {
      if (closed) return abandon()
      timer ??= setTimeout(onTimer, flushIntervalMs).unref()
      if (queue.size >= batchSize) wake()
    },

    async flush () {
      // Every other timer is unref'd. Without this one, a script could exit in the middle of awaiting its flush.
      const keepAlive = setInterval(() => {}, 60_000)
      await drainAllThen('flush')
      clearInterval(keepAlive)
    },

    async close () {
      await new Promise<void>((resolve) => {
        const deadline = setTimeout(resolve, closeTimeoutMs)
        drainAllThen('close').then(() => {
          clearTimeout(deadline)
          resolve()
        })
      })
      closed = true
      stopTimer()
      abandon()
      for (const outlet of outlets) outlet.abort()
    }
  }
}
