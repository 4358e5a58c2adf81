import { startScript } from '../test/support/process.js'
import { interleave } from './support/harness.js'
import { format, median, percent, table, target } from './support/report.js'

const ROUNDS = 31

async function startOnce (input) {
  const script = startScript('benchmarks/processes/start-up.js', input)
  return script.next().finally(script.stop)
}

export default async function startUp () {
  const forms = { '`import`': { form: 'import' }, '`require`': { form: 'require' } }
  const results = await interleave(ROUNDS, forms, startOnce)
  const shareOf = (runs) => median(runs.map(({ pluginMs, fastifyMs }) => pluginMs / fastifyMs))
  const rows = Object.entries(results).map(([name, runs]) => {
    const ms = (key) => format(median(runs.map((run) => run[key])), 1)
    const inAll = median(runs.map((run) => (run.pluginMs + run.registerMs) / run.fastifyMs))
    return [name, ms('fastifyMs'), ms('pluginMs'), percent(shareOf(runs), 0), ms('registerMs'), percent(inAll, 0)]
  })
  const header = ['Loaded with', 'Fastify ms', 'The plugin ms', 'Share of Fastify', 'Registering ms', 'Share of both']
  table(`CPU at start-up, ${ROUNDS} new processes`, header, rows)
  const shares = Object.values(results).map(shareOf)
  target('at most 25% of the CPU that Fastify takes to load', Math.max(...shares) <= 0.25)
}
