import type { ObservableGauge } from '@opentelemetry/api'

interface SdkGauge {
  readonly _metricStorages?: ReadonlyArray<{ readonly _temporalMetricStorage?: { readonly _reportHistory?: unknown } }>
}

/**
 * With cumulative temporality, the JavaScript SDK exports a gauge's last value for ever after it stops being observed,
 * and has no public way to remove it. A frozen wait would pass for a current one, so this empties the SDK's private
 * record of what it has exported. With an SDK that is built differently, it does nothing.
 */
export function forgetHistory (gauge: ObservableGauge): void {
  const storages = (gauge as SdkGauge)._metricStorages
  if (!Array.isArray(storages)) return
  for (const storage of storages) {
    const history = storage?._temporalMetricStorage?._reportHistory
    if (history instanceof Map) history.clear()
  }
}
