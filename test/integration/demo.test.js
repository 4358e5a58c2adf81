import t from 'tap'
import { projectPath, run } from '../support/process.js'

t.test('the demo shows the wait rise past capacity, and exits by itself with matching totals', async (t) => {
  const { stdout, stderr } = await run(process.execPath, [projectPath('docs/examples/demo/main.js')])
  const p95s = [...stdout.matchAll(/^ +\d+ +\d+ +[\d.]+ +([\d.]+)/gm)].map(([, p95]) => Number(p95))
  t.equal(p95s.length, 13)
  t.ok(Math.max(...p95s) > 200, 'more work arrived than any machine could serve')
  t.match(stdout, /^1710 requests, 1710 samples sent, 1710 received$/m)
  t.equal(stderr, '')
})
