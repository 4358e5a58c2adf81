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

/** Reads the gauges on a timer, busy or idle, so that a scaler can tell quiet from broken. */
export function addGauges (app: FastifyInstance, settings: GaugeSettings, publish: Publish, warn: Warn): void {
  const { load, jobQueues, gaugeIntervalMs } = settings
  const meter = load ? createLoadMeter() : undefined
  const pollJobs = jobQueues && createJobPoller(jobQueues, (jobs) => publish({ jobs }), warn)
  let timer: NodeJS.Timeout | undefined

  if (meter) app.addHook('onRequest', meter.hook)

  app.addHook('onReady', async () => {
    // Discarded: a new process that reported its start-up as load would make the scaler start more.
    meter?.read()
    timer = setInterval(() => {
      if (meter) publish({ load: meter.read() })
      pollJobs?.()
    }, gaugeIntervalMs).unref()
  })

  app.addHook('onClose', async () => {
    // A last reading, so that every request is counted.
    if (meter && timer) publish({ load: meter.read() })
    clearInterval(timer)
    meter?.stop()
  })
}
