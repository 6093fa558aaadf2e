// A sortable, searchable table. Cells are set through textContent, so no value can become markup.
const MOST_ROWS = 400

const make = (tag, parent, className = "") => Object.assign(parent.appendChild(document.createElement(tag)), {className})

function format(value, style) {
  if (value === null) return style === "text" ? "" : "–"
  if (typeof value !== "number") return String(value)
  if (style === "p") return value <= 0.001 ? "≤ 0.001" : value.toFixed(3) // the least that the mixtures can tell
  let text
  if (style === "count") text = Math.round(value).toLocaleString("en-US")
  else if (style === "percent") text = `${(100 * value).toFixed(1)}%`
  else if (typeof style === "number") text = value.toFixed(style)
  else if (Number.isInteger(value) && Math.abs(value) < 1000) text = String(value)
  else if (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e7) text = value.toExponential(2)
  else text = Math.abs(value) >= 1000 ? Math.round(value).toLocaleString("en-US") : value.toPrecision(3)
  return text.replace(/^-(?=[0.]*$)/, "").replace(/^-/, "−")
}

function fillChoice(cell, choice, changed) {
  const state = JSON.stringify(choice)
  if (cell.dataset.state !== state) {
    cell.dataset.state = state
    cell.replaceChildren()
    const select = make("select", cell)
    select.ariaLabel = choice.label
    select.append(...choice.options.map((option) => new Option(option, option, false, option === choice.value)))
  }
  cell.firstChild.onchange = (event) => changed(event.target.value)
}

function fillTick(cell, tick, changed) {
  if (cell.firstChild?.type !== "checkbox") cell.replaceChildren(Object.assign(make("input", cell), {type: "checkbox"}))
  Object.assign(cell.firstChild, {ariaLabel: tick.label, checked: tick.value, onchange: (event) => changed(event.target.checked)})
  cell.firstChild.onpointerdown = (event) => event.stopPropagation()
}

export function render({model, el}) {
  const frame = make("div", el, "frame")
  const search = model.searchable ? Object.assign(make("input", frame), {type: "search", placeholder: "Search"}) : null
  const scroll = make("div", frame, "scroll")
  const table = make("table", scroll)
  table.ariaLabel = model.caption
  const head = make("tr", make("thead", table))
  const body = make("tbody", table, model.clickable ? "clickable" : "")
  const foot = make("p", scroll)
  let content, header, sort = null

  function drawHeader() {
    head.replaceChildren()
    content.columns.forEach((column, j) => {
      const cell = make("th", head, column.style === "text" ? "" : "number")
      cell.textContent = column.title
      if (column.hint) cell.style.setProperty("--hint", JSON.stringify(column.hint))
      if (sort?.column === j) cell.ariaSort = sort.sign > 0 ? "ascending" : "descending"
      cell.onclick = () => {
        sort = {column: j, sign: sort?.column === j ? -sort.sign : column.style === "text" ? 1 : -1}
        drawHeader()
        draw()
      }
    })
  }

  function compare(first, second) {
    const [a, b] = [first, second].map((row) => row.cells[sort.column]?.value ?? row.cells[sort.column])
    if (a === null || b === null) return (a === null) - (b === null)
    return sort.sign * (typeof a === "number" ? a - b : String(a).localeCompare(b, "en", {numeric: true}))
  }

  // Rows are reused, so that a live update keeps the scroll position and can't swallow a click.
  function draw() {
    const query = search?.value.trim().toLowerCase() ?? ""
    const matches = (cell) => typeof cell === "string" && cell.toLowerCase().includes(query)
    const rows = content.rows.filter((row) => !query || row.cells.some(matches))
    if (sort) rows.sort(compare)
    const shown = rows.slice(0, MOST_ROWS)
    while (body.rows.length > shown.length) body.deleteRow(-1)
    shown.forEach((row, i) => {
      const line = body.rows[i] ?? body.insertRow()
      line.ariaSelected = String(row.key === model.chosen)
      if (model.clickable) {
        line.tabIndex = 0
        line.onpointerdown = (event) => event.button === 0 && model.send_msg({key: row.key})
        line.onkeydown = (event) => { if (event.key === "Enter") model.send_msg({key: row.key}) }
      }
      row.cells.forEach((value, j) => {
        const {style, title} = content.columns[j]
        const cell = line.cells[j] ?? make("td", line, style === "text" ? "" : "number")
        const send = (chosen) => model.send_msg({key: row.key, title, chosen})
        if (value?.options) return fillChoice(cell, value, send)
        if (value?.label) return fillTick(cell, value, (ticked) => send(value.value = ticked))
        delete cell.dataset.state
        const text = format(value, style)
        if (cell.textContent !== text || cell.firstElementChild) cell.textContent = text
        cell.title = text.length > 12 ? text : ""
      })
    })
    const hidden = rows.length - shown.length
    foot.textContent = hidden ? `${format(hidden, "count")} more rows. Search or sort to reach them.`
      : rows.length ? "" : content.rows.length ? "No row matches." : content.empty
    foot.hidden = !foot.textContent
  }

  function load() {
    content = JSON.parse(model.content)
    const columns = JSON.stringify(content.columns)
    if (columns !== header) {
      [header, sort] = [columns, null]
      body.replaceChildren()
      drawHeader()
    }
    draw()
  }

  if (search) search.oninput = draw
  model.on("content", load)
  model.on("chosen", draw)
  load()
}
