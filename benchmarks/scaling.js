import { writeFileSync } from 'node:fs'
import { CAUTIONS, CPU, HEADLINE, RECIPE_POLICIES } from './scaling/policies.js'
import { SCENARIOS } from './scaling/scenarios.js'
import { simulate } from './scaling/simulate.js'
import { SEEDS, overSeeds } from './scaling/summary.js'
import { lineChart } from './support/line-chart.js'
import { check, format, percent, progress, table } from './support/report.js'

/** The most that a recipe may have of CPU's slow requests, and of its pod time. */
const GOALS = { steady: { slow: 1, pods: 1.1 }, step: { slow: 0.75, pods: 1.1 } }

const cell = ({ slow, pods }) => `${percent(slow, slow > 0 && slow < 0.001 ? 3 : 1)}, ${format(pods, 1)}`

function drawStep () {
  const scenario = SCENARIOS.find(({ name }) => name === 'step to 5x')
  const runs = [[CPU, CPU.name, '#8c5a00'], [HEADLINE, HEADLINE.name, '#0b7a55']]
    .map(([policy, label, color]) => ({ label, color, timeline: simulate(scenario, policy, SEEDS[0]) }))
  const linesOf = (key) => runs.map(({ timeline, ...line }) => ({ ...line, values: timeline.map((at) => at[key]) }))
  const svg = lineChart('A simulated step to five times the load', [
    { title: 'Requests a second', lines: [{ color: '#57606a', values: linesOf('requests')[0].values }] },
    { title: 'Pods, starting or ready', lines: linesOf('pods') },
    { title: 'Longest wait of a request that arrives then, in seconds', lines: linesOf('longestWait') }
  ])
  writeFileSync(new URL('../docs/autoscaling.svg', import.meta.url), svg)
}

export default async function scaling () {
  const policies = [CPU, ...RECIPE_POLICIES, ...CAUTIONS]
  const results = SCENARIOS.map((scenario, i) => {
    progress(i, SCENARIOS.length, scenario.name)
    return { scenario, of: new Map(policies.map((policy) => [policy, overSeeds(scenario, policy)])) }
  })

  const rows = results.map(({ scenario, of }) => [scenario.name, ...policies.map((policy) => cell(of.get(policy)))])
  const title = `Simulated share of slow requests, and mean pods, over ${SEEDS.length} seeds`
  table(title, ['Load', ...policies.map(({ name }) => name)], rows)

  for (const { scenario: { name, goal }, of } of results.filter(({ scenario }) => scenario.goal)) {
    const cpu = of.get(CPU)
    for (const policy of RECIPE_POLICIES) {
      const { slow, pods } = of.get(policy)
      const ratios = `${format(slow / cpu.slow || 0, 2)}x the slow requests, ${format(pods / cpu.pods, 2)}x the pods`
      const isMet = slow <= cpu.slow * GOALS[goal].slow && pods <= cpu.pods * GOALS[goal].pods
      check(`${name}, ${policy.name}: ${ratios}`, isMet)
    }
  }
  drawStep()
}
