/** A meter from the real SDK. Without a reader it would record nothing. */
export async function sdkMeter () {
  const { MeterProvider, MetricReader } = await import('@opentelemetry/sdk-metrics')
  return new MeterProvider({ readers: [new MetricReader()] }).getMeter('extras')
}

/** Makes each built-in reporter, loading only that one. `port` is a receiver's. */
export const EXTRAS = {
  async prometheus () {
    const { prometheusReporter } = await import('fastify-queue-time/prometheus')
    const { register } = await import('prom-client')
    return prometheusReporter({ registry: register })
  },
  async opentelemetry () {
    const { opentelemetryReporter } = await import('fastify-queue-time/opentelemetry')
    return opentelemetryReporter({ meter: await sdkMeter() })
  },
  async window () {
    const { windowReporter } = await import('fastify-queue-time/window')
    return windowReporter()
  },
  async judoscale (port) {
    const { judoscaleReporter } = await import('fastify-queue-time/judoscale')
    return judoscaleReporter({ url: `http://127.0.0.1:${port}` })
  }
}
