import { lossless } from './support/harness.js'
import { check, format, progress, table } from './support/report.js'

const SCENARIOS = {
  healthy: 'agent healthy',
  stalled: 'only reporter stalled',
  stalledBesideHealthy: 'one stalled, agent healthy',
  distinctUrls: '`byRoute`, every URL distinct, odd methods'
}

const execArgv = ['--expose-gc', '--max-old-space-size=64']
const SIZES = [1e6, 1e7]

function addsUp ({ measured, drained, dropped, reporters }, samples) {
  const reportersAddUp = Object.values(reporters).every(({ sent, failed }) => sent + failed === drained)
  return measured === samples && measured === drained + dropped && reportersAddUp
}

export default async function memory () {
  const rows = []
  for (const [scenario, name] of Object.entries(SCENARIOS)) {
    const runs = []
    for (const samples of SIZES) {
      progress(rows.length * SIZES.length + runs.length, Object.keys(SCENARIOS).length * SIZES.length, name)
      const result = await lossless('memory.js', { scenario, samples }, { execArgv })
      check(`${name}: the counters add up to ${format(samples)}`, addsUp(result.stats, samples))
      runs.push(result)
    }
    const [small, large] = runs.map(({ bytes }) => bytes / 1e6)
    check(`${name}: memory differs by under 2 MB`, Math.abs(large - small) < 2)
    if (scenario === 'distinctUrls') check(`${name}: three series`, runs.every(({ series }) => series === 3))
    rows.push([name, format(small, 2), format(large, 2), format(runs[1].received)])
  }
  const header = ['Scenario', 'MB after 1 million', 'MB after 10 million', 'Of those, received']
  table('Heap and buffers after collection, under a 64 MB heap cap', header, rows)
}
