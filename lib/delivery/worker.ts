import { AsyncResource } from 'node:async_hooks'
import PQueue from 'p-queue'
import { LONGEST_TIMER_MS } from '../timeout.js'
import type { Warn } from '../warnings.js'
import { createAlarm } from './alarm.js'
import { createLossTeller, type Rejections } from './losses.js'
import type { Outlet } from './outlet.js'
import { SLICE_SAMPLES, type Pacer } from './pacer.js'
import type { SampleQueue } from './queue.js'

export interface Worker {
  /** Says that a sample or a loss is waiting. Only ever schedules. */
  readonly notify: () => void
  readonly flush: () => Promise<void>
  readonly close: () => Promise<void>
}

export interface WorkerSettings {
  readonly batchSize: number
  readonly queueCapacity: number
  readonly flushIntervalMs: number
  readonly closeTimeoutMs: number
}

export interface WorkerParts {
  readonly queue: SampleQueue
  readonly rejections: Rejections
  readonly outlets: readonly Outlet[]
  readonly pacer: Pacer
  readonly warn: Warn
}

const CLOSE_ADVICE = 'the app closed with samples still queued. Raise closeTimeoutMs, or check the reporters'

/** Moves samples from the queue to the outlets, a slice at a time. A slice is one or more whole batches. */
export function createWorker (settings: WorkerSettings, parts: WorkerParts): Worker {
  const { batchSize, queueCapacity, flushIntervalMs, closeTimeoutMs } = settings
  const { queue, rejections, outlets, pacer, warn } = parts
  const sliceSize = batchSize * Math.max(1, Math.floor(SLICE_SAMPLES / batchSize))
  /** This many cannot wait for the turn to end. The queue's other half is for requests that come in one callback. */
  const urgentSize = Math.min(sliceSize, Math.ceil(queueCapacity / 2))

  const lane = new PQueue({ concurrency: 1 })
  const tellLosses = createLossTeller(queue, rejections, outlets, warn)
  // Reporters run in this async context, and so never in the trace of the request that woke or flushed the worker.
  const scope = new AsyncResource('fastify-queue-time')
  const alarm = createAlarm(() => scope.runInAsyncScope(() => lane.add(drain)), setAlarm)

  let state: 'open' | 'closed' = 'open'
  let flushTimer: NodeJS.Timeout | undefined
  /** Samples up to this value of `queue.pushed` go out even if their batch is not full. */
  let due = 0

  function setAlarm (): void {
    if (queue.size >= urgentSize || queue.removed < due) alarm.afterCallback()
    else if (queue.size >= batchSize) alarm.afterTurn()
  }

  function onFlushTimer (): void {
    flushTimer = undefined
    due = queue.pushed
    alarm.afterCallback()
  }

  function stopFlushTimer (): void {
    clearTimeout(flushTimer)
    flushTimer = undefined
  }

  /** The value of `queue.pushed` to drain up to. A part batch waits, unless it is due or fills half the queue. */
  function drainMark (): number {
    const partBatch = queue.size % batchSize
    return partBatch >= urgentSize ? queue.pushed : Math.max(due, queue.pushed - partBatch)
  }

  /** Stops at a mark fixed when it starts, so that steady traffic cannot keep a flush out of the lane. */
  async function drain (): Promise<void> {
    const mark = drainMark()
    while (queue.removed < mark) {
      const wholeBatches = Math.ceil((mark - queue.removed) / batchSize) * batchSize
      const slice = queue.take(Math.min(sliceSize, wholeBatches))
      // The fastest reporter sets the pace. Slower ones keep a bounded backlog of their own.
      if (outlets.length > 0) await Promise.race(outlets.map((outlet) => outlet.report(slice)))
      if (queue.removed < mark) await pacer.pause(slice.valuesMs.length)
    }
    tellLosses()
    if (queue.size === 0) stopFlushTimer()
  }

  function drainAllThen (step: 'flush' | 'close'): Promise<void> {
    due = queue.pushed
    return scope.runInAsyncScope(async () => {
      await lane.add(drain)
      await Promise.all(outlets.map((outlet) => outlet[step]()))
    })
  }

  function abandonQueue (): void {
    const count = queue.abandon()
    if (count > 0) warn('close', CLOSE_ADVICE, undefined, count)
  }

  return {
    notify () {
      if (state === 'closed') return abandonQueue()
      flushTimer ??= setTimeout(onFlushTimer, flushIntervalMs).unref()
      pacer.countSample()
      setAlarm()
    },

    async flush () {
      if (state === 'closed') return
      // Every other timer is unref'd. Without this one, a script could exit in the middle of awaiting its flush.
      const keepAlive = setTimeout(() => {}, LONGEST_TIMER_MS)
      await drainAllThen('flush')
      clearTimeout(keepAlive)
    },

    async close () {
      let deadline: NodeJS.Timeout | undefined
      const timedOut = new Promise((resolve) => { deadline = setTimeout(resolve, closeTimeoutMs) })
      await Promise.race([drainAllThen('close'), timedOut])
      clearTimeout(deadline)

      state = 'closed'
      stopFlushTimer()
      abandonQueue()
      for (const outlet of outlets) outlet.abort()
      scope.emitDestroy()
    }
  }
}
