; The function that XLA calls. `handler.py` puts a number in place of each name in angle brackets.

@image = internal global ptr null
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)

define void @take_image(ptr %image) nounwind {
  store ptr %image, ptr @image
  ret void
}

define internal ptr @past(ptr %base, i64 %bytes) alwaysinline {
  %place = getelementptr i8, ptr %base, i64 %bytes
  ret ptr %place
}

define internal ptr @pointer(ptr %base, i64 %bytes) alwaysinline {
  %place = call ptr @past(ptr %base, i64 %bytes)
  %value = load ptr, ptr %place
  ret ptr %value
}

define internal i64 @number(ptr %base, i64 %bytes) alwaysinline {
  %place = call ptr @past(ptr %base, i64 %bytes)
  %value = load i64, ptr %place
  ret i64 %value
}

define internal void @put(ptr %base, i64 %bytes, i64 %value) alwaysinline {
  %place = call ptr @past(ptr %base, i64 %bytes)
  store i64 %value, ptr %place
  ret void
}

; Call the function at offset `entry` of XLA's table with the struct {size, null, a, b, c}, and say
; whether it succeeded. If so, store its field `a` in `out`. If not, free the error.
define internal i1 @ask(ptr %api, i64 %entry, ptr %a, ptr %b, ptr %c, ptr %out) nounwind {
  %struct = alloca [5 x ptr]
  call void @put(ptr %struct, i64 0, i64 40)
  call void @put(ptr %struct, i64 8, i64 0)
  %a.place = call ptr @past(ptr %struct, i64 16)
  %b.place = call ptr @past(ptr %struct, i64 24)
  %c.place = call ptr @past(ptr %struct, i64 32)
  store ptr %a, ptr %a.place
  store ptr %b, ptr %b.place
  store ptr %c, ptr %c.place
  %function = call ptr @pointer(ptr %api, i64 %entry)
  %error = call ptr %function(ptr %struct)
  %is_done = icmp eq ptr %error, null
  br i1 %is_done, label %done, label %failed
done:
  %answer = load ptr, ptr %a.place
  store ptr %answer, ptr %out
  ret i1 true
failed:
  store ptr %error, ptr %a.place
  %destroy = call ptr @pointer(ptr %api, i64 <Error_Destroy>)
  call void %destroy(ptr %struct)
  ret i1 false
}

; Write the addresses of the data of `count` buffers.
define internal void @list_data(ptr %buffers, i64 %count, ptr %addresses) alwaysinline {
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %one]
  %has_more = icmp slt i64 %i, %count
  br i1 %has_more, label %one, label %done
one:
  %offset = mul i64 %i, 8
  %buffer = call ptr @pointer(ptr %buffers, i64 %offset)
  %data = call i64 @number(ptr %buffer, i64 <Buffer.data>)
  call void @put(ptr %addresses, i64 %offset, i64 %data)
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}

; Lay the image down for one worker.
define internal void @lay(ptr %memory, ptr %addresses, i64 %total, i64 %share) alwaysinline {
entry:
  %image = load ptr, ptr @image
  %first = call ptr @pointer(ptr %image, i64 <patches>)
  %end = call ptr @pointer(ptr %image, i64 <patches_end>)
  call void @llvm.memset.p0.i64(ptr %memory, i8 0, i64 <plan_bytes>, i1 false)
  call void @put(ptr %memory, i64 <TOTAL>, i64 %total)
  call void @put(ptr %memory, i64 <MOST_LIVE>, i64 %share)
  %own = getelementptr ptr, ptr %addresses, i64 <Base.WORKER>
  store ptr %memory, ptr %own
  br label %one
one:
  %patch = phi ptr [%first, %entry], [%next, %one]
  %place = call i64 @number(ptr %patch, i64 0)
  %number = call i64 @number(ptr %patch, i64 8)
  %base = call i64 @number(ptr %patch, i64 16)
  %base.place = getelementptr i64, ptr %addresses, i64 %base
  %address = load i64, ptr %base.place
  %word = add i64 %number, %address
  %word.place = getelementptr i64, ptr %memory, i64 %place
  store i64 %word, ptr %word.place
  %next = call ptr @past(ptr %patch, i64 24)
  %has_more = icmp ult ptr %next, %end
  br i1 %has_more, label %one, label %done
done:
  ret void
}

; The task of one worker. Once the last has finished, XLA may free the memory of all.
define internal void @work(ptr %memory) nounwind {
  %unused = alloca ptr
  %image = load ptr, ptr @image
  %banks = call ptr @past(ptr %memory, i64 <plan_bytes>)
  %bank_bytes = call i64 @number(ptr %image, i64 <bank_bytes>)
  call void @llvm.memset.p0.i64(ptr %banks, i8 0, i64 %bank_bytes, i1 false)
  %run = call ptr @pointer(ptr %image, i64 <run>)
  ; It can only finish: the image has every stage, no budget, and no kernel that may abort.
  %ending = call i64 %run(ptr %memory)
  %shared = call ptr @pointer(ptr %memory, i64 <COUNTERS>)
  %api = call ptr @pointer(ptr %shared, i64 <pool.api>)
  %future = call ptr @pointer(ptr %shared, i64 <pool.future>)
  %busy = call ptr @past(ptr %shared, i64 <pool.busy>)
  %were_busy = atomicrmw sub ptr %busy, i64 1 acq_rel
  %is_last = icmp eq i64 %were_busy, 1
  %is_awaited = icmp ne ptr %future, null
  %must_tell = and i1 %is_last, %is_awaited
  br i1 %must_tell, label %tell, label %done
tell:
  %told = call i1 @ask(
      ptr %api, i64 <Future_SetAvailable>, ptr %future, ptr null, ptr null, ptr %unused)
  br label %done
done:
  ret void
}

; The last result is the workspace. After padding it holds what the workers share, the address of
; each base, and then a worker every `stride` bytes.
define internal void @execute(ptr %frame) nounwind {
entry:
  %unused = alloca ptr
  %image = load ptr, ptr @image
  %api = call ptr @pointer(ptr %frame, i64 <CallFrame.api>)
  %context = call ptr @pointer(ptr %frame, i64 <CallFrame.ctx>)
  %args = call ptr @past(ptr %frame, i64 <CallFrame.args>)
  %rets = call ptr @past(ptr %frame, i64 <CallFrame.rets>)
  %operands = call ptr @pointer(ptr %args, i64 <Args.args>)
  %results = call ptr @pointer(ptr %rets, i64 <Rets.rets>)
  %operand_count = call i64 @number(ptr %args, i64 <Args.size>)
  %result_count = call i64 @number(ptr %rets, i64 <Rets.size>)
  %table_count = sub i64 %result_count, 1

  %first_table = call ptr @pointer(ptr %results, i64 0)
  %table_shape = call ptr @pointer(ptr %first_table, i64 <Buffer.dims>)
  %total = call i64 @number(ptr %table_shape, i64 0)
  %last_place = mul i64 %table_count, 8
  %workspace = call ptr @pointer(ptr %results, i64 %last_place)
  %workspace_shape = call ptr @pointer(ptr %workspace, i64 <Buffer.dims>)
  %workers = call i64 @number(ptr %workspace_shape, i64 0)
  %stride = call i64 @number(ptr %workspace_shape, i64 8)
  %workspace_data = call i64 @number(ptr %workspace, i64 <Buffer.data>)
  %beyond = add i64 %workspace_data, <alignment>
  %aligned = and i64 %beyond, -<alignment>
  %shared = inttoptr i64 %aligned to ptr
  %addresses = call ptr @past(ptr %shared, i64 <shared_bytes>)
  %head_bytes = call i64 @number(ptr %image, i64 <head_bytes>)
  %first_worker = call ptr @past(ptr %shared, i64 %head_bytes)
  %all_but_one = sub i64 %workers, 1
  %padded = add i64 %total, %all_but_one
  %share = udiv i64 %padded, %workers

  store i64 0, ptr %addresses
  %of_counters = getelementptr i64, ptr %addresses, i64 <Base.COUNTERS>
  store ptr %shared, ptr %of_counters
  %of_operands = getelementptr i64, ptr %addresses, i64 <Base.ARRAYS>
  %of_tables = getelementptr i64, ptr %of_operands, i64 %operand_count
  call void @list_data(ptr %operands, i64 %operand_count, ptr %of_operands)
  call void @list_data(ptr %results, i64 %table_count, ptr %of_tables)

  call void @llvm.memset.p0.i64(ptr %shared, i8 0, i64 <shared_bytes>, i1 false)
  %has_others = icmp sgt i64 %workers, 1
  br i1 %has_others, label %promise, label %own_work
promise:
  %kept_future = call ptr @past(ptr %shared, i64 <pool.future>)
  %has_future = call i1 @ask(
      ptr %api, i64 <Future_Create>, ptr null, ptr null, ptr null, ptr %kept_future)
  br i1 %has_future, label %share_out, label %own_work
share_out:
  %future = load ptr, ptr %kept_future
  %given_future = call ptr @past(ptr %frame, i64 <CallFrame.future>)
  store ptr %future, ptr %given_future
  %kept_api = call ptr @past(ptr %shared, i64 <pool.api>)
  store ptr %api, ptr %kept_api
  call void @put(ptr %shared, i64 <pool.busy>, i64 %workers)
  br label %other
other:
  %w = phi i64 [1, %share_out], [%next, %onward]
  %offset = mul i64 %w, %stride
  %memory = call ptr @past(ptr %first_worker, i64 %offset)
  call void @lay(ptr %memory, ptr %addresses, i64 %total, i64 %share)
  %is_sent = call i1 @ask(
      ptr %api, i64 <ThreadPool_Schedule>, ptr %context, ptr @work, ptr %memory, ptr %unused)
  br i1 %is_sent, label %onward, label %no_pool
no_pool:
  call void @work(ptr %memory)
  br label %onward
onward:
  %next = add i64 %w, 1
  %has_more = icmp slt i64 %next, %workers
  br i1 %has_more, label %other, label %own_work
own_work:
  call void @lay(ptr %first_worker, ptr %addresses, i64 %total, i64 %share)
  call void @work(ptr %first_worker)
  ret void
}

define ptr @handler(ptr %frame) nounwind {
entry:
  %extension = call ptr @pointer(ptr %frame, i64 <CallFrame.extension_start>)
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %execute, label %extended
extended:
  %kind.place = call ptr @past(ptr %extension, i64 8)
  %kind = load i32, ptr %kind.place
  %is_question = icmp eq i32 %kind, <metadata_extension>
  br i1 %is_question, label %answer, label %execute
answer:
  %metadata = call ptr @pointer(ptr %extension, i64 <Metadata_Extension.metadata>)
  %version = call ptr @past(ptr %metadata, i64 <Metadata.api_version>)
  %major = call ptr @past(ptr %version, i64 <Api_Version.major_version>)
  %minor = call ptr @past(ptr %version, i64 <Api_Version.minor_version>)
  store i32 <major>, ptr %major
  store i32 <minor>, ptr %minor
  ret ptr null
execute:
  call void @execute(ptr %frame)
  ret ptr null
}
