import { Registry } from 'prom-client'
import t from 'tap'
import { resolveEndpoint } from '../dist/lib/reporters/dogstatsd/endpoint.js'
import { prometheusReporter } from 'fastify-queue-time/prometheus'
import { windowReporter } from 'fastify-queue-time/window'
import { setEnv, startApp } from './support/app.js'
import { RECIPES } from './support/manifests.js'

const { env } = RECIPES.find(({ file }) => file === 'datadog.yaml').objects.find(({ kind }) => kind === 'Deployment').spec.template.spec.containers[0]

t.test('the Deployment points the plugin at its node\'s agent', async (t) => {
  const variables = Object.fromEntries(env.map(({ name, value, valueFrom }) => [name, value ?? valueFrom.fieldRef.fieldPath]))
  t.same(resolveEndpoint({}, variables), { host: 'status.hostIP', port: 8125 })
})

t.test('every recipe reads what the plugin really emits', async (t) => {
  // One request that waited exactly the target, 50 ms, shows each signal's unit.
  setEnv(t, Object.fromEntries(env.filter(({ value }) => value).map(({ name, value }) => [name, value])))
  const [registry, window] = [new Registry(), windowReporter()]
  const { app, send, agent } = await startApp(t, { load: true, reporters: [prometheusReporter({ registry }), window] })
  await send(50)
  await app.close()
  await agent.until(() => agent.valuesOf().length > 0 && agent.valuesOf('fastify.queue.requests').length > 0)
  const exposition = await registry.metrics()

  function readSeries (query) {
    const names = query.match(/fastify_\w+/g)
    for (const name of names) t.match(exposition, new RegExp(`^(# TYPE )?${name}[ {]`, 'm'), name)
    const family = names[0].replace(/_bucket$/, '')
    return Number(new RegExp(`^${family}(?:_sum)? (.+)$`, 'm').exec(exposition)[1])
  }

  const read = {
    datadog (query) {
      const [, aggregate, name, scope] = /^(\w+):([\w.]+)\{(.+)\}/.exec(query)
      const line = agent.lines.find((line) => line.name === name)
      t.equal(line.type, aggregate === 'p95' ? 'd' : 'g', 'percentiles need a distribution')
      t.ok(scope.split(',').every((tag) => line.tags.includes(tag)), scope)
      return line.values[0]
    },
    prometheus: readSeries,
    signalflow: readSeries,
    jsonPath: (query) => query.split('.').slice(1).reduce((value, key) => value[key], window.snapshot())
  }

  t.equal(RECIPES.length, 6)
  for (const { file, signals, behavior, minimum } of RECIPES) {
    t.comment(file)
    const [baseline, queueTime] = signals
    t.equal(signals.length, 2)
    const utilization = read[baseline.language](baseline.query)
    t.ok(Math.abs(utilization - window.snapshot().load.eventLoopUtilization) < 1e-6 && baseline.target === 0.6, 'the baseline is a share from 0 to 1')
    t.equal(read[queueTime.language](queueTime.query), queueTime.target, 'the target is in the metric\'s unit')
    for (const { targetType, perPod } of signals) t.equal(targetType, perPod ? 'AverageValue' : 'Value')
    t.ok(behavior.scaleUp.policies.length > 0 && behavior.scaleDown.stabilizationWindowSeconds > 0 && minimum >= 1)
  }
})
