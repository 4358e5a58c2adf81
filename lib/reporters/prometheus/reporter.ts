import { Counter, Gauge, Histogram, type Aggregator, type Registry, type RegistryContentType } from 'prom-client'
import { InvalidOptionError } from '../errors.js'
import { aFunction, check, checkOptions, isListOf, isObject, type Rules } from '../validate.js'
import { DROP_REASONS, type Reporter } from '../reporter.js'

export interface PrometheusOptions {
  /** Your prom-client registry. It takes one reporter. */
  readonly registry: Registry | Registry<RegistryContentType>
  /** The histogram's name. @default 'fastify_queue_duration_seconds' */
  readonly name?: string | undefined
  /** Upper bounds in seconds. @default 0.001 to 60, in 14 steps */
  readonly buckets?: readonly number[] | undefined
}

const BUCKETS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60]
const PREFIX = 'fastify_queue_'

const RULES: Rules<PrometheusOptions> = {
  registry: { takes: 'a prom-client Registry', accepts: (value) => isObject(value) && aFunction.accepts(value.getSingleMetric) },
  name: { takes: 'a Prometheus metric name', accepts: (value) => typeof value === 'string' && /^[A-Za-z_:][\w:]*$/.test(value) },
  buckets: {
    takes: 'a non-empty array of seconds in rising order',
    accepts: (value) => isListOf(value, Number.isFinite) && value.length > 0 &&
      (value as number[]).every((bound, i, all) => i === 0 ? bound >= 0 : bound > all[i - 1]!)
  }
}

export function prometheusReporter (options: PrometheusOptions): Reporter {
  checkOptions(options, RULES, 'prometheusReporter.')
  check('prometheusReporter.registry', options.registry, RULES.registry)
  const { name = `${PREFIX}duration_seconds`, buckets = BUCKETS } = options
  const registry = options.registry as Registry
  const registers = [registry]

  // An OpenMetrics registry takes the _total off a counter's name.
  const taken = registry.getMetricsAsArray().find((metric) => [name, `${PREFIX}dropped_total`, `${PREFIX}dropped`].includes(metric.name))
  if (taken) throw new InvalidOptionError(`prometheusReporter.registry already has ${taken.name}. Give each reporter a registry of its own`)

  const duration = new Histogram({ name, help: 'Time between the proxy and Fastify', buckets: [...buckets], labelNames: ['route', 'method'], registers })
  const dropped = new Counter({ name: `${PREFIX}dropped_total`, help: 'Samples lost', labelNames: ['reason'], registers })

  /** `aggregator` is how AggregatorRegistry combines the workers of a cluster. */
  const gauge = (suffix: string, help: string, aggregator: Aggregator, labelNames: string[] = []): Gauge =>
    new Gauge({ name: PREFIX + suffix, help, aggregator, labelNames, registers })

  // Made at their first reading, because a gauge starts at 0 and that would be a wrong number.
  let loadMetrics: Record<'inFlight' | 'utilization' | 'loopUtilization' | 'loopDelay', Gauge> & { requests: Counter } | undefined
  let jobMetrics: Record<'latency' | 'depth', Gauge> | undefined

  return {
    name: 'prometheus',

    start ({ byRoute }) {
      // rate() misses the first rise of a series that did not start at zero.
      if (!byRoute) duration.zero({})
      for (const reason of DROP_REASONS) dropped.inc({ reason }, 0)
    },

    report ({ valuesMs, routes }) {
      if (routes) valuesMs.forEach((ms, i) => duration.observe(routes[i]!, ms / 1000))
      else for (const ms of valuesMs) duration.observe(ms / 1000)
    },

    dropped: (reason, count) => dropped.inc({ reason }, count),

    gauges ({ load, jobs }) {
      if (load) {
        loadMetrics ??= {
          inFlight: gauge('in_flight', 'Requests being served', 'sum'),
          utilization: gauge('utilization', 'Share of time with a request in flight', 'average'),
          loopUtilization: gauge('event_loop_utilization', 'Share of time the event loop was busy', 'average'),
          loopDelay: gauge('event_loop_delay_seconds', '99th percentile of event loop delay', 'max'),
          requests: new Counter({ name: `${PREFIX}requests_total`, help: 'Requests received', registers })
        }
        loadMetrics.inFlight.set(load.inFlight)
        loadMetrics.utilization.set(load.utilization)
        loadMetrics.loopUtilization.set(load.eventLoopUtilization)
        loadMetrics.loopDelay.set(load.eventLoopDelayMs / 1000)
        loadMetrics.requests.inc(load.requests)
      }
      if (jobs) {
        // Every worker polls the same queues, so a sum would multiply them.
        jobMetrics ??= {
          latency: gauge('job_latency_seconds', 'Age of the oldest waiting job', 'max', ['queue']),
          depth: gauge('job_depth', 'Jobs waiting', 'max', ['queue'])
        }
        jobMetrics.latency.reset()
        jobMetrics.depth.reset()
        for (const { name: queue, latencyMs, depth } of jobs) {
          jobMetrics.latency.set({ queue }, latencyMs / 1000)
          if (depth !== undefined) jobMetrics.depth.set({ queue }, depth)
        }
      }
    }
  }
}
