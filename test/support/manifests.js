import { readFileSync, readdirSync } from 'node:fs'
import { parse, parseAllDocuments } from 'yaml'
import { projectPath } from './process.js'

const FOLDER = projectPath('docs/examples/kubernetes')

const quantity = (text) => text.endsWith('m') ? parseFloat(text) / 1000 : Number(text)

/** Follows an HPA metric to the query or JSON path that feeds it. */
function sourceOf (name, hpa, objects) {
  const annotations = hpa.metadata.annotations ?? {}
  const datadog = objects.find(({ kind, metadata }) => kind === 'DatadogMetric' && name === `datadogmetric@${metadata.namespace}:${metadata.name}`)
  const rule = objects.flatMap(({ data }) => data ? parse(data['config.yaml']).rules : []).find((rule) => rule.name.as === name)
  const promql = rule?.metricsQuery
    .replaceAll('<<.Series>>', rule.seriesQuery.split('{')[0])
    .replaceAll('<<.LabelMatchers>>', 'namespace="shop",pod="web-1"')
    .replaceAll('<<.GroupBy>>', 'pod')
  const [language, query] = Object.entries({
    datadog: datadog?.spec.query,
    prometheus: promql,
    jsonPath: annotations[`metric-config.pods.${name}.json-path/json-key`],
    signalflow: annotations[`signalfx.com.external.metric/${name}`]
  }).find(([, query]) => query) ?? []
  if (!query) throw new Error(`nothing feeds the metric ${name}`)
  return { language, query }
}

/** Each recipe, with its signals as `{ language, query, target, targetType, perPod }`: the baseline, then queue time. */
export const RECIPES = readdirSync(FOLDER).map((file) => {
  const objects = parseAllDocuments(readFileSync(`${FOLDER}/${file}`, 'utf8')).map((document) => {
    if (document.errors.length > 0) throw document.errors[0]
    return document.toJS()
  })
  const scaler = objects.find(({ kind }) => kind === 'HorizontalPodAutoscaler' || kind === 'ScaledObject')
  const { spec } = scaler
  const signals = spec.triggers
    ? spec.triggers.map(({ type, metricType, metadata }) =>
      ({ language: type, query: metadata.query, target: Number(metadata.threshold ?? metadata.queryValue), targetType: metricType, perPod: false }))
    : spec.metrics.map(({ external, pods }) => {
      const { metric, target } = external ?? pods
      return { ...sourceOf(metric.name, scaler, objects), target: quantity(target.value ?? target.averageValue), targetType: target.type, perPod: Boolean(pods) }
    })
  return { file, objects, signals, minimum: spec.minReplicas ?? spec.minReplicaCount, behavior: (spec.advanced?.horizontalPodAutoscalerConfig ?? spec).behavior }
})
