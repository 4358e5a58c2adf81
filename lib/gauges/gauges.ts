import type { onRequestHookHandler } from 'fastify'
import { createJobPoller } from './jobs.js'
import { createLoadMeter } from './load.js'
import type { Settings } from '../options.js'
import type { Outlet } from '../delivery/outlet.js'
import type { Gauges } from '../reporter.js'
import type { Warn } from '../warnings.js'

export interface GaugeReader {
  /** With `load`, the hook that counts requests. */
  readonly hook: onRequestHookHandler | undefined
  readonly start: () => void
  /** Sends a last load reading, so that every request is counted. */
  readonly stop: () => void
}

/** Reads the gauges on a timer, busy or idle, so that a scaler can tell quiet from broken. */
export function createGauges ({ load, jobQueues, gaugeIntervalMs }: Settings, outlets: readonly Outlet[], warn: Warn): GaugeReader {
  const publish = (gauges: Gauges): void => outlets.forEach((outlet) => outlet.gauges(gauges))
  const meter = load ? createLoadMeter() : undefined
  const pollJobs = jobQueues && createJobPoller(jobQueues, (jobs) => publish({ jobs }), warn)
  let timer: NodeJS.Timeout | undefined

  return {
    hook: meter?.hook,
    start () {
      // Discarded: a new process that reported its start-up as load would make the scaler start more.
      meter?.read()
      timer = setInterval(() => {
        if (meter) publish({ load: meter.read() })
        pollJobs?.()
      }, gaugeIntervalMs).unref()
    },
    stop () {
      if (meter && timer) publish({ load: meter.read() })
      clearInterval(timer)
      meter?.stop()
    }
  }
}
