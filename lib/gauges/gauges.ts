import { performance } from 'node:perf_hooks'
import type { FastifyInstance } from 'fastify'
import type { Gauges } from '../reporter.js'
import type { Warn } from '../warnings.js'
import { createJobPoller, type JobQueues } from './jobs.js'
import { createLoadMeter } from './load.js'

export interface GaugeSettings {
  readonly load: boolean
  readonly jobQueues?: JobQueues | undefined
  readonly gaugeIntervalMs: number
}

export type Publish = (gauges: Gauges) => void

/** How late the timer may be before a reading is taken without it. */
const OVERDUE_MS = 1000

/** Reads the gauges on a timer, busy or idle, so that a scaler can tell quiet from broken. */
export function addGauges (app: FastifyInstance, settings: GaugeSettings, publish: Publish, warn: Warn): void {
  const { load, jobQueues, gaugeIntervalMs } = settings
  const meter = load ? createLoadMeter(app.server, readIfOverdue) : undefined
  const pollJobs = jobQueues && createJobPoller(jobQueues, (jobs) => publish({ jobs }), warn)
  let timer: NodeJS.Timeout | undefined
  let afterPoll: NodeJS.Immediate | undefined
  let lastRead = Infinity

  function read (): void {
    lastRead = performance.now()
    if (meter) publish({ load: meter.read() })
    pollJobs?.()
  }

  function readIfOverdue (): void {
    if (performance.now() - lastRead > gaugeIntervalMs + OVERDUE_MS) read()
  }

  if (meter) app.addHook('onRequest', meter.hook)

  app.addHook('onReady', async () => {
    // Discarded: a new process that reported its start-up as load would make the scaler start more.
    meter?.read()
    lastRead = performance.now()
    // After the next poll, so that a reading which follows a block includes the requests that sat through it.
    timer = setInterval(() => { afterPoll = setImmediate(read) }, gaugeIntervalMs).unref()
  })

  app.addHook('onClose', async () => {
    // A last reading, so that every request is counted.
    if (meter && timer) publish({ load: meter.read() })
    clearInterval(timer)
    clearImmediate(afterPoll)
    meter?.stop()
  })
}
