import { InvalidOptionError } from '../../errors.js'

/** The part of a registry that the reporter uses. Written out, so that the types need neither package. */
export interface Registry {
  getSingleMetric (name: string): unknown
  getMetricsAsArray (): readonly object[]
  registerMetric (metric: never): unknown
  removeSingleMetric (name: string): unknown
}

export interface Registration {
  readonly add: <Metric extends object>(name: string, metric: Metric) => Metric
  /** Puts back whatever has been cleared from the registry, values and all. */
  readonly restore: () => void
  /** Leaves the metrics to be read, but lets the next reporter replace them. */
  readonly retire: () => void
}

/** On a retired metric, its name in the registry. */
const RETIRED = Symbol.for('fastify-queue-time.retired')

/** Keeps one reporter's metrics in a registry. Throws if one of `names` is in use there. */
export function createRegistration (registry: Registry, names: readonly string[]): Registration {
  for (const metric of registry.getMetricsAsArray()) {
    const retiredName = (metric as { [RETIRED]?: string })[RETIRED]
    if (retiredName !== undefined) registry.removeSingleMetric(retiredName)
  }
  const taken = names.find((name) => registry.getSingleMetric(name) !== undefined)
  if (taken) {
    const advice = 'Close the app that uses it first, or give each reporter a registry of its own'
    throw new InvalidOptionError(`prometheusReporter.registry already has ${taken}. ${advice}`)
  }

  const metrics = new Map<string, object>()

  function register (name: string, metric: object): void {
    // An OpenMetrics registry takes the _total off a counter's own name when it is scraped.
    registry.registerMetric(Object.assign(metric, { name, [RETIRED]: undefined }) as never)
  }

  return {
    add (name, metric) {
      register(name, metric)
      metrics.set(name, metric)
      return metric
    },
    restore () {
      for (const [name, metric] of metrics) if (registry.getSingleMetric(name) !== metric) register(name, metric)
    },
    retire () {
      for (const [name, metric] of metrics) Object.assign(metric, { [RETIRED]: name })
    }
  }
}
